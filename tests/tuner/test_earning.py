"""The step starts too short to harm a model, and grows as far as the problem needs."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from benchmarks.quality.entries import unearned
from tests.problems import (
    WEIGHTS,
    curve_loss,
    fine_tuning_error,
    layers,
    linear_gradient,
    lora_error,
    noise,
    train,
)

pytestmark = pytest.mark.long

TUNERS = {"leashed_adam": ol.leashed_adam(), "tune_scale": ol.tune_scale(optax.adam(1.0))}
each = pytest.mark.parametrize("tx", TUNERS.values(), ids=TUNERS)


@each
def test_fine_tuning_under_heavy_noise_does_no_harm(tx):
    assert fine_tuning_error(tx) < 0.9


def test_a_step_that_is_not_earned_does_harm():
    assert 1 < fine_tuning_error(unearned()) < 1e3


@each
def test_lora_with_a_factor_whose_updates_are_lengthened(tx):
    assert lora_error(tx) < 0.25


@each
def test_a_frozen_leaf_earns_nothing(tx):
    def step_size(tx, push):
        def gradient(t, w):
            return [jnp.full(200, push), w[1] - 1.001 + 0.001 * noise(t, (200,))]

        run = train(tx, gradient, [jnp.ones(200)] * 2, 500)[1]
        return ol.diagnostics(run.state)["step_size"]

    assert step_size(optax.chain(tx, optax.freeze([True, False])), 1.0) < 3 * step_size(tx, 0.0)


@each
@pytest.mark.parametrize("features", [0, 5])
def test_a_rare_class_is_predicted_at_its_rate(tx, features):
    def inputs(t):
        return jnp.append(noise(t, (features,)), 1.0)

    def gradient(t, w):
        return (jax.nn.sigmoid(inputs(t) @ w) - (t % 400 == 399)) * inputs(t)

    found, _ = train(tx, gradient, jnp.zeros(features + 1), 20_000)
    rate = jax.nn.sigmoid(jax.vmap(inputs)(jnp.arange(1_000)) @ found).mean()
    assert 1 / 2.5 < 400 * rate < 2.5


@each
@pytest.mark.parametrize("steps", [10_000, 40_000])
def test_a_gradient_that_is_rare_but_recurs_is_not_taken_for_a_spike(tx, steps):
    def gradient(t, logit):
        p = jax.nn.sigmoid(logit)
        return jnp.where(t % 200 == 199, 199 * (p - 1), p)

    assert jax.nn.sigmoid(train(tx, gradient, 0.0, steps)[0]) == pytest.approx(0.5, abs=0.15)


def final_loss(tx, steps, offset=0.0, unit=1.0):
    """Of a network whose targets, and whose output's first bias, are `offset` from 0."""

    def loss(params, t, batch=32):
        *hidden, (weights, bias) = optax.tree.scale(1 / unit, params)
        return curve_loss([*hidden, (weights, bias - offset)], t, batch)

    *hidden, (weights, bias) = layers(2, 32, 32, 1, unit=unit)
    start = [*hidden, (weights, bias + offset)]
    return loss(train(tx, lambda t, w: jax.grad(loss)(w, t), start, steps)[0], 10**6, 2_000)


@pytest.mark.parametrize("total_steps", [2, 10])
def test_a_run_trains_on_long_after_it_has_landed(total_steps):
    early = final_loss(ol.leashed_adam(total_steps=total_steps), 10_000)
    assert early < 10 * final_loss(ol.leashed_adam(), 10_000) < 0.01


@pytest.mark.parametrize("change", [{"offset": 1e4}, {"unit": 1e3}, {"unit": 1e-3}], ids=str)
def test_a_huge_bias_or_other_units_need_no_other_arguments(change):
    assert final_loss(ol.leashed_adam(), 3_000, **change) < 10 * final_loss(
        ol.leashed_adam(), 3_000
    )


@pytest.mark.parametrize("size", [1, 10])
def test_heavy_noise_does_not_make_it_run_away(size):
    def error(seed):
        def gradient(t, w):
            return w - 1 + 10 * jax.random.t(jax.random.fold_in(seed, t), 3, (size,))

        return jnp.abs(train(ol.leashed_adam(), gradient, jnp.zeros(size), 3_000)[0] - 1).max()

    assert jax.vmap(error)(jax.random.split(jax.random.key(1), 100)).max() < 2.5


@each
def test_neither_keywords_nor_the_params_given_to_init_change_anything(tx):
    def path(first, **keywords):
        def step(carry, t):
            grads = linear_gradient(t, carry[0])
            updates, state = tx.update(grads, carry[1], carry[0], **keywords)
            return (carry[0] + updates, state), carry[0]

        return jax.lax.scan(step, (0 * WEIGHTS, tx.init(first)), jnp.arange(100))[1]

    odd = path(jnp.full(8, 1e3).at[0].set(jnp.inf), grad=WEIGHTS, value_fn=jnp.sum)
    chex.assert_trees_all_equal(odd, path(0 * WEIGHTS))


@pytest.mark.parametrize("size", [2, 1_000])
@pytest.mark.parametrize("wealth", [1e-9, 1e-3])
def test_a_wealth_that_is_given_is_the_first_step(wealth, size):
    run = ol.play(ol.leashed_adam(initial_wealth=wealth, b1=0.0), jnp.ones((1, size)))
    assert -run.params[0] == pytest.approx(wealth, rel=0.02)
