"""Spikes, weight decay and clamps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol

TARGET = jax.random.normal(jax.random.key(0), (50,))
STEPS = 1_000


@jax.jit
def error_and_cuts(factors):
    """On a noisy quadratic, whose gradient in each step is multiplied by its factor."""

    def gradient(t, w):
        return factors[t] * (w - TARGET + jax.random.normal(jax.random.key(t + 1), (50,)))

    run = ol.play(ol.leashed_cocob(), gradient, start=jnp.ones(50), steps=STEPS)
    error = jnp.linalg.norm(ol.eval_params(run.state, run.params) - TARGET)
    return error, ol.diagnostics(run.state)["truncated_steps"]


@pytest.mark.parametrize("size", [1e6, 1e30])
@pytest.mark.parametrize("steps", [[0], [1], [10], [800], [500, 501, 502], range(50, 1_000, 100)])
def test_spikes_cost_little(steps, size):
    plain, _ = error_and_cuts(jnp.ones(STEPS))
    error, cuts = error_and_cuts(jnp.ones(STEPS).at[jnp.array(steps)].set(size))
    assert error < 1.1 * plain
    assert cuts >= len(steps)


@pytest.mark.parametrize("until", [1, 100])
def test_a_lasting_rise_is_soon_let_through(until):
    plain, _ = error_and_cuts(jnp.ones(STEPS))
    error, cuts = error_and_cuts(jnp.ones(STEPS).at[:until].set(1e-20))
    assert error < 1.2 * plain
    assert cuts <= 2 * np.log2(1 + STEPS)


@pytest.mark.parametrize(("dtype", "arrays"), [(jnp.float32, 5), (jnp.bfloat16, 6)])
def test_the_size_of_the_state(dtype, arrays):
    tx = ol.leashed_cocob(weight_decay=0.1, total_steps=9)
    state = tx.init(jnp.ones(10_000, dtype))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(state)) // 40_000 == arrays


def test_weight_decay_follows_its_mask_and_settles_near_adamws():
    def result(tx, evaluate):
        def gradient(t, params):
            return [w - 2 + jax.random.normal(jax.random.key(t), (50,)) for w in params]

        run = ol.play(tx, gradient, start=[jnp.ones(50)] * 2, steps=4_000)
        return [float(leaf.mean()) for leaf in evaluate(run.state, run.params)]

    options = {"weight_decay": 0.3, "mask": [True, False]}
    adamw = result(optax.adamw(0.005, **options), lambda state, params: params)
    assert adamw[0] < 1.6
    assert result(ol.leashed_cocob(**options), ol.eval_params) == pytest.approx(adamw, abs=0.1)


def test_a_decay_of_one_has_adamws_meaning():
    def gradient(t, w):
        return w - 3 + jax.random.normal(jax.random.key(t), (50,))

    txs = ol.leashed_cocob(weight_decay=1.0), optax.adamw(0.01, weight_decay=1.0)
    ours, adamw = (ol.play(tx, gradient, start=jnp.full(50, 3.0), steps=3_000) for tx in txs)
    found = ol.eval_params(ours.state, ours.params).mean()
    assert found == pytest.approx(float(adamw.params.mean()), abs=0.1)


def test_strong_decay_does_not_feed_on_the_sizes_that_it_raises():
    tx = ol.leashed_cocob(weight_decay=10.0)
    run = ol.play(tx, lambda t, w: jnp.sign(w - 100), start=100.5, steps=5_000)
    assert ol.diagnostics(run.state)["hint"] < 10


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_a_bettor_behind_a_clamp_neither_runs_off_nor_throws_the_params(noise):
    def gradient(t, w):
        return w - TARGET + noise * jax.random.normal(jax.random.key(t + 1), (50,))

    tx = optax.chain(ol.leashed_cocob(), optax.keep_params_nonnegative())
    run = ol.play(tx, gradient, start=jnp.ones(50), steps=10_000)
    assert ol.diagnostics(run.state)["distance"] < 50
    assert jnp.abs(run.iterates[1_000:] - jnp.maximum(TARGET, 0)).max() < 0.5
