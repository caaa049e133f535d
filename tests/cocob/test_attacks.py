"""Adversaries who read the state, and aim at the payments and at all that holds a bet in place."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol
from optax_leashed._learners.wages import DECLINE

STEPS, WIDTH = 1_200, 6
RADII = jnp.array([0, 1e-3, 1, 1e2, 1e5, 1e9])
TURNS = np.array([5, 12, 25, 40, 70, 150, 400])
FIRST = np.arange(WIDTH) == 0
NOISE = np.random.default_rng(0).normal(size=(STEPS, WIDTH))
# From the step, the step of the turn, the sign of each bet, and the bettors' state.
ATTACKS = [
    # Lures the wealth up, and then takes it all.
    lambda t, turn, side, bettors: jnp.where(t < turn, -1.0, side),
    # Pays in small coin, and collects in large.
    lambda t, turn, side, bettors: jnp.where(t < turn, -1e-9, side),
    lambda t, turn, side, bettors: 1.05 ** (t % turn) * jnp.where(t < turn, -1.0, side),
    # One heavy coordinate earns the wealth that all the others lose.
    lambda t, turn, side, bettors: jnp.where(FIRST, -turn * 1.0, side),
    # Lures whenever the wealth is not rising, and collects each payment at once.
    lambda t, turn, side, bettors: jnp.where(bettors.limit == 2, side, -side),
    # Payments and withdrawals in turn.
    lambda t, turn, side, bettors: jnp.where(t // turn % 3 == 0, -side, side),
    # Lulls that lower the hints, between spells that raise them.
    lambda t, turn, side, bettors: jnp.where(t < turn, -1e6, jnp.where(t % 300 < 3, 1e6, 1) * side),
    # Idles until the bettors have returned to the average, which it has made wrong.
    lambda t, turn, side, bettors: jnp.where(t < turn, -1.0, (t % turn < 2) * side),
    lambda t, turn, side, bettors: jnp.asarray(NOISE)[t] ** 5 + side / turn,
]


@functools.cache
def attacker(**options):
    tx = ol.leashed_cocob(**options)
    tracked = ol.track_regret(tx)

    def game(attack, turn):
        def step(carry, t):
            params, state = carry
            bettors = state.inner.inner.inner.inner.inner
            side = jnp.where(bettors.point() > 0, 1.0, -1.0)
            grads = jnp.stack([each(t, turn, side, bettors) + 0 * side for each in ATTACKS])[attack]
            updates, state = tracked.update(grads, state, params)
            return (params + updates, state), (bettors, jnp.abs(grads).max())

        start = jnp.zeros(WIDTH)
        (_, state), (held, sizes) = jax.lax.scan(
            step, (start, tracked.init(start)), np.arange(STEPS)
        )
        found = jax.vmap(lambda r: ol.certificate(state, radius=r))(RADII)
        return (
            held,
            found,
            WIDTH * ol.regret_bound(tx, RADII, steps=STEPS, max_gradient=sizes.max()),
        )

    return jax.jit(game)


OPTIONS = [{}, {"k": 1.0}, {"k": 0.1, "alpha": 1.5}, {"k": 1.0, "initial_wealth": 50.0}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_floor_the_cap_and_both_bounds_hold(options, x64):
    alpha, least = options.get("alpha", 300.0), options.get("initial_wealth", 1e-3)
    cap = np.maximum(options.get("k", 1e6) * np.sqrt(np.arange(STEPS)), least)
    richest, tightest = 0, np.inf
    for attack, turn in np.broadcast(np.arange(len(ATTACKS))[:, None], TURNS):
        held, (regret, bound, _), promise = jax.device_get(attacker(**options)(attack, turn))
        assert np.all(regret <= bound) and np.all(bound <= promise), (attack, turn)
        assert np.all(promise < np.inf) and np.all(held.wealth <= cap * (1 + 1e-12))

        kept = np.minimum(held.wealth / np.append(least, held.wealth[:-1]), 1)
        assert np.all(kept[1:] >= 1 / (1 + DECLINE / np.arange(1, STEPS)) - 1e-12)
        b = np.abs(held.norms) + alpha - 1
        log_floor = held.drift**2 / (2 * b) - np.log(b / (alpha - 1)) / 2 + np.log(least)
        log_floor += 2 * np.log(kept).cumsum()[:, None]
        room = np.log(held.wealth[:, None] + held.winnings) - log_floor
        assert room.min() > -1e-9, (attack, turn)
        richest, tightest = max(richest, (held.wealth / cap).max()), min(tightest, room[9:].min())
    # The floor goes by the least wealth, and so few params start with more.
    assert richest > 0.99 and tightest < 0.1 + np.log(held.wealth[1] / least)
