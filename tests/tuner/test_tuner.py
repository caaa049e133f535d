"""The guards around `tune_scale`'s bettor and its base optimizer."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.test_evaluate import errors, train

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


DECAY = optax.add_decayed_weights(-1e-3)
WARM_UP = optax.scale_by_schedule(optax.linear_schedule(0, 1, 200))
PUSHES = {
    "faint decay": optax.add_decayed_weights(-1e-5),
    "decay": DECAY,
    "late decay": optax.conditionally_transform(DECAY, lambda t: t > 10),
    "decay under a warm-up": optax.chain(DECAY, WARM_UP),
    "faint noise": optax.add_noise(1e-8, 0.0, key=0),
    "noise": optax.add_noise(1e-4, 0.0, key=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("push", PUSHES)
@pytest.mark.parametrize("tx", [ol.leashed_adam(), ol.tune_scale(optax.adam(1.0))])
def test_training_starts_under_a_later_stage_that_drowns_the_first_steps(tx, push):
    def error(start):
        target = 3 + TARGET
        ended = train(optax.chain(tx, PUSHES[push]), target=target, start=start)
        return errors(*ended, target)[0]

    assert error(jnp.ones(10)) < 0.1 and error(jnp.zeros(10)) < 0.1


def test_a_stage_that_lengthens_the_steps_is_not_taken_for_a_push():
    def step_size(factor):
        tx = optax.chain(ol.leashed_adam(), optax.scale(factor))
        state = train(tx, 300, noise=0.003, target=1 + 0.01 * TARGET)[1]
        return ol.diagnostics(state)["step_size"]

    assert step_size(30.0) < 0.2 * step_size(1.0)


@pytest.mark.parametrize("slope", [1.0, -1.0])
def test_training_starts_on_params_that_are_rounded_to_a_grid(slope):
    """The first entry rounds to 0, which its average nears for ever and never reaches."""
    start, target = jnp.ones(20).at[0].set(1e-4), jnp.ones(20).at[0].set(slope)
    snap = lambda t, w: jnp.round(w * 1024) / 1024  # noqa: E731
    tx = ol.tune_scale(optax.adam(1.0))
    assert errors(*train(tx, noise=0.0, touch=snap, target=target, start=start), target)[0] < 0.03
