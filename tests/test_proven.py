"""Properties of the proven optimizers that hold on every stream."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import optax_leashed as ol
from tests.oracle import BETA

STEPS = 40
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
entries = st.one_of(st.just(0.0), st.floats(1e-3, 1e3), st.floats(-1e3, -1e-3))
scalar_streams = arrays(np.float64, STEPS, elements=entries)
vector_streams = arrays(np.float64, (STEPS, 3), elements=entries)
pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def log_wealths(grads, hints, wealth, alpha):
    tx = ol.coin_betting(initial_wealth=wealth, alpha=alpha, initial_hint=hints[0])

    def step(state, inputs):
        _, state = tx.update(inputs[0], state, next_hint=inputs[1])
        report = ol.diagnostics(state)
        return state, jnp.log(report["wealth"] * report["hint"])

    return jax.lax.scan(step, tx.init(0.0), (grads, jnp.append(hints[1:], hints[-1])))[1]


@seeded
@given(scalar_streams, st.floats(1e-3, 1e3), st.floats(1e-2, 1e2))
def test_wealth_stays_positive_and_above_its_floor(grads, wealth, alpha):
    hints = np.maximum.accumulate(np.maximum(np.abs(grads), 1e-3))
    actual = log_wealths(grads, hints, wealth, alpha)
    epsilon, alpha = wealth * hints[0], alpha * hints[0] ** 2
    total, squares = np.abs(np.cumsum(grads)), np.cumsum(grads**2)
    floor = np.log(epsilon) - np.log1p(squares / alpha) / (2 * BETA)
    floor += total**2 / (4 * (squares + 2 * BETA * alpha + hints * total))
    assert np.all(np.isfinite(actual))
    assert np.all(actual >= floor - 1e-9)


@jax.jit
def leashed_path(grads, k, p):
    return ol.play(ol.leashed(k=k, p=p, initial_wealth=100.0), grads).iterates


@seeded
@given(vector_streams, st.floats(1e-2, 1e2), st.floats(0.1, 1.0))
def test_iterate_stays_within_the_leash(grads, k, p):
    sizes = np.linalg.norm(grads, axis=1)
    length = np.cumsum(sizes) / np.maximum(np.maximum.accumulate(sizes), 1e-300)
    radius = np.append(0, k * length[:-1] ** p)
    assert np.all(np.linalg.norm(leashed_path(grads, k, p), axis=1) <= radius * (1 + 1e-9))


PATHS = {
    name: jax.jit(lambda grads, start, tx=tx: ol.play(tx, grads, start=start).iterates)
    for name, tx in {
        "global": ol.leashed(k=1.0),
        "coordinate": ol.leashed(k=1.0, granularity="coordinate"),
        "l_p": ol.leashed(norm=1.5),
        "restarts": ol.leashed(restart_factor=7.3),
    }.items()
}


@pytest.mark.parametrize("name", PATHS)
@seeded
@given(vector_streams, st.integers(-300, 300))
def test_scaling_all_gradients_changes_nothing(name, grads, exponent):
    scaled, plain = (PATHS[name](grads * c, np.zeros(3)) for c in (2.0**exponent, 1.0))
    np.testing.assert_allclose(scaled, plain, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", PATHS)
@seeded
@given(vector_streams, arrays(np.float64, 3, elements=st.floats(-1e3, 1e3)))
def test_shifting_the_start_shifts_the_path(name, grads, start):
    shifted, plain = PATHS[name](grads, start), PATHS[name](grads, np.zeros(3))
    np.testing.assert_allclose(shifted - start, plain, atol=1e-9)
