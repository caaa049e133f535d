"""Constraints and centring do what they are for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections

import optax_leashed as ol

ULP = float(jnp.finfo(jnp.float32).eps)
# Boxes hold exactly. The others hold to the rounding of their own projections.
DOMAINS = {
    "box": (
        partial(projections.projection_box, lower=-0.1, upper=0.3),
        lambda w: (w >= np.float32(-0.1)) & (w <= np.float32(0.3)),
    ),
    "orthant": (projections.projection_non_negative, lambda w: w >= 0),
    "ball": (projections.projection_l2_ball, lambda w: np.linalg.norm(w, axis=-1) <= 1 + 4 * ULP),
    "simplex": (
        projections.projection_simplex,
        lambda w: (w >= 0).all(-1) & (np.abs(w.sum(-1) - 1) <= 32 * ULP),
    ),
}


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("name", DOMAINS)
def test_params_are_feasible_after_every_step_from_any_start(name, adapt):
    project, is_feasible = DOMAINS[name]
    rng = np.random.default_rng(0)
    starts = jnp.asarray(rng.normal(size=(16, 6)) * np.arange(16)[:, None] / 4, jnp.float32)
    grads = jnp.asarray(rng.normal(size=(16, 400, 6)) + rng.normal(size=(16, 1, 6)), jnp.float32)
    tx = ol.bounded(project, adapt_to_curvature=adapt)
    runs = jax.vmap(lambda start, stream: ol.play(tx, stream, start=start))(starts, grads)
    assert np.all(is_feasible(np.asarray(runs.iterates[:, 1:])))
    np.testing.assert_allclose(runs.iterates[:, 1], jax.vmap(project)(starts), atol=1e-5)


def test_centring_turns_root_t_regret_into_logarithmic():
    noise, centre = jax.random.normal(jax.random.key(0), (16_000, 3)), jnp.array([1.0, -2.0, 0.5])

    def growth_over_16_times_the_steps(adapt):
        tx = ol.bounded(
            partial(projections.projection_l2_ball, scale=5.0), adapt_to_curvature=adapt
        )
        run = ol.play(tx, lambda t, w: w - centre - noise[t], start=jnp.zeros(3), steps=16_000)
        losses = ((run.iterates - centre) ** 2).sum(1)
        return losses.sum() / losses[:1_000].sum()

    assert growth_over_16_times_the_steps(True) < 1.7 < 3 < growth_over_16_times_the_steps(False)


def test_a_projection_that_only_rounds_steers_nothing():
    grads = jnp.sin(jnp.arange(60.0)).reshape(20, 3) - 0.3
    rounding, exact = (
        ol.play(ol.bounded(projection), grads, start=jnp.full(3, 0.7)).iterates
        for projection in (lambda w: jnp.nextafter(w, jnp.inf), lambda w: w)
    )
    np.testing.assert_allclose(rounding, exact, atol=1e-4)
