"""`with_fading` is the inner learner on growing gradients, and refuses what it cannot rescale."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import optax_leashed as ol
from tests import own_parts as own
from tests.problems import linear_gradient, resume

GRADS = np.random.default_rng(0).normal(0.3, 1, (200, 3))
TANH = ol.leash(ol.tanh_betting(), lean=True)


class Sums(NamedTuple):
    total: jax.Array
    squares: jax.Array

    def rescaled(self, factor):
        return Sums(factor * self.total, factor**2 * self.squares)


def own_learner(state=Sums):
    def update(grads, sums, params=None):
        return grads, state(sums[0] + grads, sums[1] + grads**2)

    tx = optax.GradientTransformation(lambda params: state(0 * params, 0 * params), update)
    return ol.learner(tx, lambda sums: -sums[0] / jnp.sqrt(sums[1] + (sums[1] == 0)))


LEARNERS = {
    "leashed": ol.leashed(),
    "restarts": ol.leashed(granularity="coordinate", restart_factor=30.0),
    "l_p": ol.leashed(norm=1.5, granularity="leaf"),
    "curvature": ol.bounded(optax.projections.projection_l2_ball, adapt_to_curvature=True),
    "tanh": TANH,
    "lean leash(coin)": ol.leash(ol.coin_betting(), lean=True),
    "a user's learner": ol.leash(own_learner()),
    "a user's reduction with no floats": own.summed(ol.leashed(), TANH),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_rescaling_changes_no_point(name, x64):
    weights = 1.125 ** np.arange(len(GRADS))[:, None]
    faded = ol.play(ol.with_fading(LEARNERS[name], memory=8), GRADS)
    plain = ol.play(LEARNERS[name], weights * GRADS)
    np.testing.assert_allclose(faded.iterates, plain.iterates, rtol=1e-7, atol=1e-9)
    assert 1 <= faded.state.inner.weights.coming < 4


def test_hints_that_are_given_are_weighted_too(x64):
    weights = 1.125 ** np.arange(len(GRADS) + 1)
    tx, grads = ol.tanh_betting(), np.clip(GRADS, -1, 1)
    faded = ol.play(ol.with_fading(tx, memory=8), grads, next_hints=1.0)
    plain = ol.play(tx, weights[:-1, None] * grads, next_hints=weights[1:])
    np.testing.assert_allclose(faded.iterates, plain.iterates, rtol=1e-7)


def test_the_hint_is_reported_in_the_gradients_units():
    run = ol.play(ol.with_fading(ol.leashed(), memory=10), 7 * (-1.0) ** jnp.arange(333))
    assert ol.diagnostics(run.state)["hint"] == pytest.approx(7, rel=1e-5)


@pytest.mark.parametrize(
    "wrap", [ol.with_fading, ol.online_to_batch], ids=lambda wrap: wrap.__name__
)
@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (ol.leashed(initial_hint=1.0), "drop `initial_hint`"),
        (own.truncated(ol.tanh_betting()), "cannot fade .* `rescaled"),
        (optax.sgd(0.1), "`memory` needs a scale-free learner"),
        (ol.leash(own_learner(lambda *sums: sums)), "cannot fade a tuple"),
        (ol.dimension_free(TANH, optax.sgd(0.1)), "`memory` needs a scale-free learner"),
        (ol.leashed_adam(), "already keeps an average"),
    ],
)
def test_what_cannot_fade_is_refused(wrap, inner, message):
    with pytest.raises(ValueError, match=message):
        wrap(inner, memory=10).init(jnp.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize("build", [ol.leashed_cocob, ol.leashed_adam, ol.leashed_soap])
def test_memory_changes_nothing_before_its_step_and_may_be_added_later(build):
    def run(**options):
        return ol.play(build(**options), linear_gradient, start=jnp.zeros(8), steps=150)

    plain, faded = run(), run(memory=100)
    np.testing.assert_allclose(faded.iterates[:100], plain.iterates[:100], rtol=1e-3, atol=1e-4)
    assert jnp.abs(faded.params - plain.params).max() > 1e-3

    tx, saved = build(memory=100), serialization.to_bytes(plain.state)
    state = ol.upgrade(serialization.msgpack_restore(saved), tx, plain.params)
    params, state, _ = resume(tx, lambda t, w: w - 5, plain.params, state, range(150, 3_000))
    assert jnp.abs(ol.eval_params(state, params) - 5).max() < 0.3


@pytest.mark.parametrize(
    "tx", [ol.with_fading(TANH, memory=1), ol.leashed_cocob(memory=1), ol.leashed_adam(memory=1)]
)
def test_a_skipped_step_fades_nothing(tx):
    bad = np.insert(GRADS, np.arange(5, 100, 3), np.nan, axis=0)
    with_skips, without = (ol.play(tx, grads) for grads in (bad, GRADS))
    chex.assert_trees_all_close(with_skips.params, without.params, rtol=1e-5)
    chex.assert_trees_all_close(with_skips.state.inner, without.state.inner, rtol=1e-4, atol=1e-9)
