"""Stages that hold the params back, and models that steps with no leash would wreck."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.problems import WEIGHTS, layers, linear_gradient, noise, train

pytestmark = pytest.mark.long

TX = ol.leashed_cocob()
PERIODS = jnp.array([1, 2, 8, 32, 200])


def test_updates_may_be_applied_at_any_period_on_a_quadratic():
    def errors(period):
        tx = optax.chain(TX, optax.apply_every(period))
        found, run = train(tx, lambda t, w: w - WEIGHTS + noise(t, (8,)), jnp.zeros(8), 8_000)
        return jnp.abs(found - WEIGHTS).max(), jnp.abs(run.iterates - WEIGHTS).max()

    last, worst = jax.vmap(errors)(PERIODS)
    assert last.max() < 0.2 and worst.max() < 5


def test_and_in_half_precision():
    target, tx = noise(0, (500,), 1), optax.chain(TX, optax.apply_every(64))

    def gradient(t, w):
        return (w - target + noise(t, (500,))).astype(w.dtype)

    found, _ = train(tx, gradient, jnp.ones(500, jnp.bfloat16), 4_000)
    assert jnp.mean((found - target) ** 2) < 0.05


def test_and_on_a_classifier():
    def loss(params, t, batch=32):
        kinds = noise(t, (batch, 10)).argmax(1)
        x = noise(0, (10, 16), 2)[kinds] + noise(t, (batch, 16), 1)
        for weights, bias in params[:-1]:
            x = jax.nn.relu(x @ weights + bias)
        logits = x @ params[-1][0] + params[-1][1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, kinds).mean()

    def end(period):
        tx = optax.chain(TX, optax.apply_every(period))
        found, _ = train(tx, lambda t, w: jax.grad(loss)(w, t), layers(16, 32, 10), 3_200)
        return loss(found, 10**6, 1_000)

    alone, *delayed = jax.lax.map(end, PERIODS)
    assert max(delayed) < 2 * alone < 0.4


def test_attention_from_a_small_start_does_not_saturate():
    def attend(params, x):
        q, k, v = jnp.split(x @ params[0], 3, -1)
        return jax.nn.softmax(q @ k.mT / 4) @ v @ params[1]

    def weights(seed, size):
        return size * noise(seed, (16, 48), 2), size * noise(seed, (16, 16), 3)

    def end(seed):
        def loss(params, t, batch=16):
            x = noise(t, (batch, 6, 16))
            return jnp.mean((attend(params, x) - attend(weights(seed + 9, 0.3), x)) ** 2)

        found, _ = train(TX, lambda t, w: jax.grad(loss)(w, t), weights(seed, 0.02), 800)
        return loss(found, 10**6, 256)

    assert jax.lax.map(end, jnp.arange(3)).max() < 0.01


def test_batches_of_one_are_learned_from_early():
    truth = jax.nn.log_softmax(noise(0, (24, 4), 1) @ noise(0, (4, 24), 2))

    def guesses(params):
        h = jax.nn.standardize(params[0])
        return jax.nn.log_softmax((h + jax.nn.relu(h @ params[1])) @ params[2])

    def gradient(t, params):
        row = noise(t, (24,)).argmax()
        label = jax.random.categorical(jax.random.key(t), truth[row])
        return jax.grad(lambda params: -guesses(params)[row, label])(params)

    start = [noise(1, (24, 12), 1), *(0.02 * noise(n, (12, n), 1) for n in (12, 24))]
    first, last = (
        jnp.sum(jnp.exp(truth) * (truth - guesses(params)))
        for params in (start, train(TX, gradient, start, 1_000)[0])
    )
    assert last < 0.5 * first


def test_the_leash_holds_it_on_a_long_gentle_slope():
    def excess(seed):
        def gradient(t, w):
            is_rare = jax.random.bernoulli(jax.random.fold_in(seed, t), 1e-3)
            return jnp.where(is_rare, jnp.sign(w), -1e-4)

        return 1e-3 * jnp.abs(train(TX, gradient, 0.0, 10_000)[0])

    assert jax.vmap(excess)(jax.random.split(jax.random.key(0), 16)).mean() < 10


@pytest.mark.parametrize("pause", [3_000, 20_000])
def test_a_long_pause_costs_little(pause):
    def gradient(t, w):
        return linear_gradient(t, w) * ((t < 500) | (t >= 500 + pause))

    assert jnp.abs(train(TX, gradient, jnp.zeros(8), 550 + pause)[0] - WEIGHTS).max() < 0.15


def test_the_average_soon_follows_a_jump_of_the_target():
    def gradient(t, w):
        return w - jnp.where(t < 3_000, 1, -1) + noise(t, (20,))

    assert jnp.mean((train(TX, gradient, jnp.zeros(20), 3_300)[0] + 1) ** 2) < 0.15
