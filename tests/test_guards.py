"""Guards that ordinary streams never reach."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol


def test_a_hint_below_an_earlier_one_counts_as_the_earlier_one():
    grads = jnp.array([-1.0, -2.0, 1.0, -3.0])
    falling, level = (
        ol.play(ol.coin_betting(), grads, next_hints=hints)
        for hints in (jnp.array([4.0, 3.0, 3.5, 3.0]), 4.0)
    )
    chex.assert_trees_all_equal(falling, level)


def test_a_gradient_beyond_its_hint_is_clipped_to_it():
    beyond, at = (
        ol.play(ol.coin_betting(), jnp.array([-1.0, last]), next_hints=1.0) for last in (9.0, 1.0)
    )
    chex.assert_trees_all_equal(beyond.state, at.state)


@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf])
def test_a_hint_that_is_not_finite_skips_the_step(bad):
    run = ol.play(ol.coin_betting(), -jnp.ones(3), next_hints=jnp.array([1.0, bad, 1.0]))
    chex.assert_tree_all_finite(run)
    assert ol.diagnostics(run.state)["skipped_steps"] == 1


def test_a_rising_hint_shrinks_both_halves_of_the_curvature():
    tx = ol.coin_betting(alpha=2.0**25)
    run = ol.play(tx, jnp.array([1.0, 1.0, 0.0]), next_hints=jnp.array([1.0, 2.0**20, 2.0**20]))
    assert run.state.inner.curvature == pytest.approx(2.0**-13, rel=1e-5)


def test_the_ball_remeasures_a_length_that_has_drifted():
    tx, grads = ol.unit_ball(), jnp.tile(jnp.array([[1.0], [-1.0]]), (40, 1))
    state = ol.play(tx, grads[:2]).state
    state = state._replace(inner=state.inner._replace(squared_length=jnp.float32(0.3)))
    state = jax.lax.scan(lambda s, g: (tx.update(g, s)[1], None), state, grads)[0]
    assert state.inner.squared_length == pytest.approx(float(state.inner.dual[0] ** 2), abs=1e-5)


@pytest.mark.parametrize(("name", "radius"), [("k", 0.25 * 4), ("p", 0.5 * 16**0.25)])
def test_a_leash_follows_a_changed_hyperparameter(name, radius):
    numbers = {"k": 0.5, "p": 0.5, name: lambda t: jnp.where(t < 8, 0.5, 0.25)}
    tx = optax.inject_hyperparams(lambda k, p: ol.leash(ol.coin_betting(), k=k, p=p))(**numbers)
    assert ol.play(tx, -jnp.ones(16)).params == pytest.approx(radius, rel=1e-5)


def test_a_learner_under_remove_hints_measures_the_truncated_gradient():
    cut, plain = (
        ol.play(ol.remove_hints(ol.unit_ball()), jnp.array([1.0, second])) for second in (-50, -1)
    )
    assert cut.params == pytest.approx(float(plain.params), abs=1e-6)


def test_a_projection_that_only_rounds_steers_nothing():
    grads = jnp.sin(jnp.arange(60.0)).reshape(20, 3) - 0.3
    rounding, exact = (
        ol.play(ol.bounded(projection), grads, start=jnp.full(3, 0.7)).iterates
        for projection in (lambda w: jnp.nextafter(w, jnp.inf), lambda w: w)
    )
    np.testing.assert_allclose(rounding, exact, atol=1e-4)


def test_a_skipped_round_adds_no_regret():
    run = ol.play(optax.apply_if_finite(optax.sgd(1.0), 9), jnp.array([-1.0, jnp.nan, -1.0]))
    np.testing.assert_array_equal(run.regret(3.0), [3, 3, 5])


def test_diagnostics_count_the_skips_of_an_optimizer_inside_another():
    inner = optax.chain(optax.stateless(lambda grads, _: 1 / grads), ol.leashed())
    run = ol.play(ol.with_averaging(inner), jnp.array([1.0, 0.0, jnp.nan]))
    assert ol.diagnostics(run.state)["skipped_steps"] == 2
