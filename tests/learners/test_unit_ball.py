"""The ball."""

import jax
import jax.numpy as jnp
import pytest

import optax_leashed as ol
from benchmarks import regret


def test_the_ball_remeasures_a_length_that_has_drifted():
    tx, grads = ol.unit_ball(), jnp.tile(jnp.array([[1.0], [-1.0]]), (40, 1))
    state = ol.play(tx, grads[:2]).state
    state = state._replace(inner=state.inner._replace(squared_length=jnp.float32(0.3)))
    state = jax.lax.scan(lambda s, g: (tx.update(g, s)[1], None), state, grads)[0]
    assert state.inner.squared_length == pytest.approx(float(state.inner.dual[0] ** 2), abs=1e-5)


def test_a_norm_near_1_wins_on_a_sparse_problem():
    near_1, euclidean = (regret.sparse_regression(p, 2_000, 1_000)[-1] for p in (1.1, 2.0))
    assert near_1 < 0.7 * euclidean
