"""Truncation to a hint that is made up."""

import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol


def test_truncation():
    # Round 2's gradient is cut from -4 to -1, so W = 1.443760; the new hint cuts v to 1/8.
    run = ol.play(ol.remove_hints(ol.coin_betting()), jnp.array([-1.0, -4.0, 0.0]))
    np.testing.assert_allclose(run.iterates, [0, 0.443760, 0.180470], atol=2e-6)


def test_a_learner_under_remove_hints_measures_the_truncated_gradient():
    cut, plain = (
        ol.play(ol.remove_hints(ol.unit_ball()), jnp.array([1.0, second])) for second in (-50, -1)
    )
    assert cut.params == pytest.approx(float(plain.params), abs=1e-6)
