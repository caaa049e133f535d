"""The guards in front of `tune_scale`'s base optimizer."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol

TARGET = jax.random.normal(jax.random.key(0), (10,))


@jax.jit
def arrival(zeros, spikes, size):
    """The first step within 0.1 of the minimum, after zero gradients and then some spikes."""

    def gradient(t, w):
        return jnp.where(t < zeros, 0, jnp.where(t < zeros + spikes, size, w - TARGET))

    run = ol.play(ol.leashed_adam(), gradient, start=jnp.ones(10), steps=600)
    is_near = jnp.abs(run.iterates - TARGET).max(1) < 0.1
    return jnp.where(is_near.any(), is_near.argmax() - zeros, jnp.inf)


@pytest.mark.parametrize(("zeros", "spikes"), [(0, 1), (0, 3), (50, 1)])
@pytest.mark.parametrize("size", [1e30, 1e3])
def test_huge_first_gradients_are_shrugged_off(zeros, spikes, size):
    assert arrival(zeros, spikes, size) < 1.5 * arrival(0, 0, 0.0) < 500


def test_a_hint_too_small_to_divide_by_overflows_nothing():
    grads = jnp.zeros((3, 1_000)).at[:, 0].set(2e-38)
    run = ol.play(ol.leashed_adam(), grads)
    chex.assert_tree_all_finite((run.params, run.state))
    assert run.params[0] < 0


def test_a_slope_that_overflows_ruins_nothing():
    grads = -jnp.ones(400).at[300].set(1e38)
    run = ol.play(ol.leashed_adam(), grads, start=1e3)
    chex.assert_tree_all_finite((run.params, run.state))


def test_weights_that_are_not_finite_skip_the_step_without_jit():
    tx, params = ol.leashed_adam(), jnp.array([1.0, jnp.nan])
    updates, state = tx.update(params, tx.init(jnp.ones(2)), params)
    assert not updates.any() and ol.diagnostics(state)["skipped_steps"] == 1


def test_an_injected_hyperparameter_too_small_for_float16_still_trains():
    tx = optax.inject_hyperparams(ol.leashed_adam)(initial_wealth=1e-9)
    run = ol.play(tx, lambda t, w: w, start=jnp.ones(2, jnp.float16), steps=500)
    assert jnp.abs(run.params).max() < 0.1
