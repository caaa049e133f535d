"""The bettor. Worked rounds take 1 / beta = 2.218801."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol
from benchmarks import regret


def test_bettor():
    # Round 1: z = -1, A = 5, v = 2.218801 / 5 = 0.443760, W = 1.
    # Round 2: W = 1.443760, z = -0.692636, A = 5.479744, v = 0.724215 -> 1/2.
    # Round 3: W = 1.443760 - 0.721880, z = 2, A = 9.479744, v = 0.5 - 0.468114 = 0.031886.
    run = ol.play(ol.coin_betting(), jnp.array([-1.0, -1.0, 1.0, 0.0]), next_hints=1.0)
    np.testing.assert_allclose(run.iterates, [0, 0.443760, 0.721880, 0.023018], atol=2e-6)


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


def test_restarts_forget_a_tiny_first_gradient():
    plain, restarted = (
        int(regret.arrival(regret.one_dimensional(**options), 3.0, 1e-24, 500))
        for options in ({}, {"restart_factor": 1e3})
    )
    assert restarted < 15 and plain > 200
