"""A few rounds in plain arithmetic. 1 / beta = 2.218801."""

import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol


def test_bettor():
    # Round 1: z = -1, A = 5, v = 2.218801 / 5 = 0.443760, W = 1.
    # Round 2: W = 1.443760, z = -0.692636, A = 5.479744, v = 0.724215 -> 1/2.
    # Round 3: W = 1.443760 - 0.721880, z = 2, A = 9.479744, v = 0.5 - 0.468114 = 0.031886.
    run = ol.play(ol.coin_betting(), jnp.array([-1.0, -1.0, 1.0, 0.0]), next_hints=1.0)
    np.testing.assert_allclose(run.iterates, [0, 0.443760, 0.721880, 0.023018], atol=2e-6)


def test_truncation():
    # Round 2's gradient is cut from -4 to -1, so W = 1.443760; the new hint cuts v to 1/8.
    run = ol.play(ol.remove_hints(ol.coin_betting()), jnp.array([-1.0, -4.0, 0.0]))
    np.testing.assert_allclose(run.iterates, [0, 0.443760, 0.180470], atol=2e-6)


def test_leash():
    # Round 1: the bettor gets -1/2, so A = 4.25 and it wants 0.261035; the leash is 0.2.
    # Round 2: the gradient pulls outwards, so the bettor gets 0; the leash grows to 0.282843.
    # Round 3: inside again. W = 1.130518, and it wants 0.544280; the leash is 0.346410.
    run = ol.play(ol.leash(ol.coin_betting(), k=0.2), -jnp.ones(4))
    np.testing.assert_allclose(run.iterates, [0, 0.2, 0.261035, 0.346410], atol=2e-6)
    assert ol.diagnostics(run.state)["wealth"] == pytest.approx(1.130518, abs=2e-6)


def test_dimension_free():
    # Round 1: y becomes (0.6, 0.8), and <g, y> was 0, so x stays 0.
    # Round 2: <g, y> = -5 = -h, so x = 0.261035, as in the leash's first round.
    run = ol.play(ol.leashed(), jnp.tile(jnp.array([-3.0, -4.0]), (3, 1)))
    np.testing.assert_allclose(run.iterates, [[0, 0], [0, 0], [0.156621, 0.208828]], atol=2e-6)
