"""Eager use, derivatives and NaN checkers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import optax_leashed as ol
from tests.contract.subjects import (
    advance,
    assert_same_path,
    every_subject,
    gradients,
    rows,
    run,
    run_subject,
    start,
)

pytestmark = every_subject


def test_eager_steps_equal_jitted_ones_and_soon_compile_nothing(subject, caplog):
    tx, params, grads = subject.build(), start(), jax.device_get(gradients())
    state, compiles = tx.init(params), []
    with jax.log_compiles():
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text
        for t in range(len(grads["b"])):
            caplog.clear()
            updates, state = tx.update(rows(grads, t), state, params)
            params = optax.apply_updates(params, updates)
            compiles.append(caplog.text.count("Compiling"))
    if subject.rotates:
        compiles[9] = 0  # the first renewal of its bases
    assert not any(compiles[2:])
    assert_same_path(params, run_subject(subject, gradients())[0])


def test_derivatives_equal_finite_differences(subject, x64):
    """One coordinate has no gradient, the first step has none at all, and the box is reached."""
    numbers = {k: v for k, v in subject.numbers.items() if k != "total_steps"}
    stream = jnp.array([0.0, -1.0, -0.7, -1.3, -0.4, 0.6, -0.9])[:, None] * jnp.array([1.0, 0.0])

    def end(factors):
        tx = subject.build(
            **{k: v * f for (k, v), f in zip(numbers.items(), factors[2:], strict=True)}
        )
        grads = stream * factors[0] ** jnp.arange(7)[:, None]
        params, state = run(tx, jnp.array([2.3, 0.0]) * factors[1], grads)
        return jnp.sum(params + ol.eval_params(state, params) ** 2)

    ones, both = np.ones(2 + len(numbers)), jax.jit(jax.value_and_grad(end))
    differences = [(both(ones + h)[0] - both(ones - h)[0]) / 2e-6 for h in 1e-6 * np.diag(ones)]
    np.testing.assert_allclose(both(ones)[1], differences, rtol=1e-4, atol=1e-7)


def test_zeros_make_no_nan_on_the_way(subject):
    tx, zeros = subject.build(), jnp.zeros(2)

    @jax.jit
    @lambda step: checkify.checkify(step, checkify.float_checks)
    def step(grads, state):
        state = tx.update(grads, state, zeros)[1]
        return state, ol.eval_params(state, zeros), ol.diagnostics(state)

    state = tx.init(zeros)
    for grads in (zeros, jnp.array([1.0, 0.0]), zeros):
        error, (state, *_) = step(grads, state)
        assert error.get() is None


@pytest.mark.parametrize("sees", ["weights", "everything"])
def test_leaves_with_no_gradient_are_ignored(subject, sees):
    rest = {"function": jax.nn.relu, "key": jax.random.key(0), "raw key": jax.random.PRNGKey(2**30)}
    tx, absent = subject.build(), dict.fromkeys(rest)
    state = tx.init(start() | (absent if sees == "weights" else rest))

    def step(carry, grads):
        updates, state = tx.update(grads | absent, carry[1], carry[0] | rest)
        assert [updates.pop(name) for name in rest] == [None] * 3
        return (optax.apply_updates(carry[0], updates), state), None

    params, state = jax.lax.scan(step, (start(), state), gradients())[0]
    found = ol.eval_params(state, params | rest)
    assert all(found.pop(name) is leaf for name, leaf in rest.items())
    expected = run_subject(subject, gradients())
    assert_same_path(found, ol.eval_params(*expected[::-1]), 2e-4)


def test_hyperparameters_that_round_to_the_edge_of_their_range(subject):
    edges = {"b1": 0.999, "b2": 0.999, "interpolation": 0.999, "norm": 1.001}
    numbers = {name: edges.get(name, value) for name, value in subject.numbers.items()}
    tx = subject.build(wrap=optax.inject_hyperparams, **numbers)
    first, grads = optax.tree.cast((start(), gradients()), jnp.bfloat16)
    params, state = jax.jit(lambda state: advance(tx, first, state, grads))(tx.init(first))
    chex.assert_tree_all_finite((params, state))
    assert jnp.any(params["w"] != first["w"])
