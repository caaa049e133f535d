"""The wealth floor, from which the bettor's regret bound follows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol

STEPS, WIDTH, WEALTH = 400, 64, 0.7
RNG = np.random.default_rng(0)
NOISE = RNG.uniform(-1, 1, (STEPS, WIDTH))
CLOCK = np.arange(STEPS)[:, None]
# In units of the hint, from the round and the sign of the bet.
COINS = {
    "spite": lambda t, side: side,
    "lucky": lambda t, side: -jnp.ones(WIDTH),
    "signs": lambda t, side: jnp.sign(jnp.asarray(NOISE)[t] - jnp.linspace(0, 0.5, WIDTH)),
    "sparse": lambda t, side: jnp.asarray(NOISE)[t] ** 9,
    "lure": lambda t, side: jnp.where(t < 5 * jnp.arange(WIDTH), -1.0, side),
    "spite, then luck": lambda t, side: jnp.where(t < 6 * jnp.arange(WIDTH), side, -1.0),
}
HINTS = {
    "steady": np.ones((STEPS, WIDTH)),
    "growing": (1 + np.linspace(0, 0.1, WIDTH)) ** CLOCK,
    "leaping": 1e-20 * np.cumprod(np.where(NOISE > 0.97, 10 ** RNG.uniform(0, 3, WIDTH), 1), 0),
}


@functools.partial(jax.jit, static_argnums=0)
def game(coins, hints, alpha, wealth):
    tx = ol.tanh_betting(initial_wealth=wealth, alpha=alpha)

    def step(carry, inputs):
        (w, state), (t, hint, next_hint) = carry, inputs
        grad = hint * coins(t, jnp.where(w > 0, 1.0, -1.0))
        state = tx.update(grad, state, hint=hint, next_hint=next_hint)[1]
        return (state.inner.point(), state), (w, grad, state.inner.wealth)

    zeros, rounds = jnp.zeros(WIDTH), (np.arange(STEPS - 1), hints[:-1], hints[1:])
    return jax.lax.scan(step, (zeros, tx.init(zeros)), rounds)[1]


def wealth_over_floor(coins, hints, alpha, wealth=WEALTH):
    """After each round. The wealth is counted from the bets, and not read from the state."""
    bets, grads, held = map(np.asarray, game(coins, hints, alpha, wealth))
    h, s, a = hints[1:], grads.cumsum(0), np.abs(grads).cumsum(0)
    winnings = -(grads * bets).cumsum(0)
    # A lured bettor loses a fortune, and a sum that was once so large has lost its digits.
    error = np.abs(wealth * h + winnings - held * h)
    assert np.all(error <= 1e-9 * (wealth * h + np.abs(grads * bets).cumsum(0)))
    floor = np.exp(s**2 / (2 * h * (a + (alpha - 1) * h))) / np.sqrt(1 + a / ((alpha - 1) * h))
    return held / (WEALTH * floor)


@pytest.mark.parametrize("hints", HINTS)
@pytest.mark.parametrize("coins", COINS)
def test_the_wealth_is_above_its_floor_at_every_step(coins, hints, x64):
    for alpha in (1.01, 2.0, 300.0):
        assert wealth_over_floor(COINS[coins], HINTS[hints], alpha).min() >= 1 - 1e-12


def test_the_floor_is_tight(x64):
    assert wealth_over_floor(COINS["spite"], HINTS["steady"], 300.0, 0.99 * WEALTH)[-1].min() < 1


def test_the_inequality_behind_the_floor():
    g = np.geomspace(1e-3, 1e4, 60)[:, None, None]
    s, c = g * np.linspace(-1, 1, 81)[:, None], np.linspace(-1, 1, 41)
    gain = (s + c) ** 2 / (2 * (g + abs(c))) - s**2 / (2 * g) - abs(c) / (2 * (g + 1))
    assert np.all(np.log1p(c * np.tanh(s / (g + 1))) >= gain - 1e-9)


def test_a_lucky_run_with_no_leash_stays_finite():
    run = ol.play(ol.tanh_betting(), -jnp.ones(1_000), next_hints=1.0)
    assert 1e30 < run.params < jnp.inf


@pytest.mark.optimised
def test_float32_sums_follow_float64_where_each_term_is_under_one_float(x64):
    def gains(dtype):
        tx, zeros = ol.tanh_betting(), jnp.zeros(3, dtype)
        sums = jnp.array([2**24, 2**25 - 64, 3e7], dtype)
        state = tx.init(zeros)
        state = state._replace(inner=state.inner._replace(norms=sums))

        def step(state, t):
            return tx.update(zeros + 0.1 * (-1) ** t, state, next_hint=1.0)[1], None

        return jax.lax.scan(step, state, jnp.arange(20_000, dtype=dtype))[0].inner.norms - sums

    np.testing.assert_allclose(gains(jnp.float32), gains(jnp.float64), rtol=0.01)
