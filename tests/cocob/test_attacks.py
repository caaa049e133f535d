"""Adversaries who read the state, or who follow the regret's gradient, find no violation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol

STEPS, WIDTH = 1_200, 6
RADII = jnp.array([0, 1e-3, 1, 1e2, 1e5, 1e9])
TURNS = np.array([5, 12, 25, 40, 70, 150, 400])
FIRST = np.arange(WIDTH) == 0
NOISE = np.random.default_rng(0).normal(size=(STEPS, WIDTH))
# From the step, the step of the turn, the sign of each bet, and the state.
ATTACKS = [
    # Lures the wealth up, and then takes it all.
    lambda t, turn, side, state: jnp.where(t < turn, -1.0, side),
    # Pays in small coin, and collects in large.
    lambda t, turn, side, state: jnp.where(t < turn, -1e-9, side),
    lambda t, turn, side, state: 1.05 ** (t % turn) * jnp.where(t < turn, -1.0, side),
    # One heavy coordinate earns the wealth that all the others lose.
    lambda t, turn, side, state: jnp.where(FIRST, -turn * 1.0, side),
    # Lures whenever the wealth is not rising, and collects each payment at once.
    lambda t, turn, side, state: jnp.where(state.wealth.limit == 2, side, -side),
    lambda t, turn, side, state: jnp.where(t // turn % 3 == 0, -side, side),
    # Quiet stretches that lower the hints, between spells that raise them.
    lambda t, turn, side, state: jnp.where(t < turn, -1e6, jnp.where(t % 300 < 3, 1e6, 1) * side),
    # Idles until the bettors have returned to the average, which it has made wrong.
    lambda t, turn, side, state: jnp.where(t < turn, -1.0, (t % turn < 2) * side),
    lambda t, turn, side, state: jnp.asarray(NOISE)[t] ** 5 + side / turn,
    # Shortens the average's window, and then punishes that.
    lambda t, turn, side, state: jnp.where(state.span.fraction < 5 / turn, 3 * side, -side),
]


@functools.cache
def attacker(**options):
    tx = ol.leashed_cocob(**options)
    tracked = ol.track_regret(tx)

    def game(attack, turn):
        def step(carry, t):
            params, state = carry
            inner = state.inner.inner
            side = jnp.where(inner.bettors.coin_sum > 0, 1.0, -1.0)
            grads = jnp.stack([each(t, turn, side, inner) + 0 * side for each in ATTACKS])[attack]
            updates, state = tracked.update(grads, state, params)
            return (params + updates, state), (state.inner.inner, grads)

        start = jnp.zeros(WIDTH)
        (_, state), (held, grads) = jax.lax.scan(
            step, (start, tracked.init(start)), np.arange(STEPS)
        )
        found = jax.vmap(lambda r: ol.certificate(state, radius=r))(RADII)
        promise = ol.regret_bound(tx, RADII, steps=STEPS, max_gradient=jnp.abs(grads).max())
        return held, grads, found, WIDTH * promise

    return jax.jit(game)


OPTIONS = [{}, {"k": 0.1, "alpha": 1.5}, {"k": 1.0, "initial_wealth": 50.0}, {"memory": 30}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_lemma_and_both_bounds_hold(options, x64):
    alpha, t = options.get("alpha", 300.0), np.arange(1, STEPS + 1)[:, None]
    leash, tightest = options.get("k", 100.0) * t**0.5, np.inf
    for attack, turn in np.broadcast(np.arange(len(ATTACKS))[:, None], TURNS):
        held, grads, found, promise = jax.device_get(attacker(**options)(attack, turn))
        assert np.all(found.regret <= found.bound), (attack, turn)
        assert np.all(found.bound <= promise) and np.all(promise < np.inf), (attack, turn)

        wealth, (_, v, s, a) = held.wealth.value[:, :WIDTH], held.bettors
        assert np.all(wealth <= np.maximum(leash, wealth[0]) * (1 + 1e-12))
        b = a + alpha - 1
        log_floor = s**2 / (2 * b) - np.log(b / (alpha - 1)) / 2 + np.log(wealth[0] / 10) - 1 / 2
        room = np.log(wealth + v) - log_floor
        assert room.min() > 0, (attack, turn)
        tightest = min(tightest, room[9:].min())

        limit = 2 * np.abs(grads).max() * wealth.sum(1).max()
        assert held.window_loss.max() <= limit, (attack, turn)
        # Nothing else moves the params, so no bettor is wound back, and no gradient is delayed.
        assert held.delay.updates.max() <= 1
        if "memory" not in options:
            bets = np.clip((wealth + v) * np.tanh(s / (b + 1)), -leash, leash)
            share = 2 / (t[1:] * held.span.fraction[:-1, None] + 1)
            iterates = held.mean[:-1] + np.diff(held.mean, axis=0) / share
            np.testing.assert_allclose(iterates, bets[:-1], atol=1e-6 * np.abs(bets).max())
    assert tightest < np.log(10) + 1 / 2 + np.log(2)  # all but the 2 is kept spare for a return


@pytest.mark.long
@pytest.mark.parametrize("options", OPTIONS[1:2], ids=str)
def test_gradients_chosen_by_gradient_ascent_stay_under_the_bound(options, x64):
    tx, adam = ol.track_regret(ol.leashed_cocob(**options)), optax.adam(0.1)

    def share_of_bound(logs, radius):
        state = ol.play(tx, jnp.sinh(logs), start=0.0).state
        regret, bound, _ = ol.certificate(state, radius=radius)
        return regret / jax.lax.stop_gradient(bound)

    def ascent(first, radius):
        def step(carry, _):
            share, slope = jax.value_and_grad(share_of_bound)(carry[0], radius)
            updates, state = adam.update(-jnp.nan_to_num(slope), carry[1])
            return (carry[0] + updates, state), share

        return jax.lax.scan(step, (first, adam.init(first)), length=40)[1]

    shares = jax.jit(jax.vmap(ascent))(NOISE[:150].T - 0.3, jnp.array([0, 0, 0.1, 0.1, 3, 3]))
    assert shares.max() <= 1
    assert np.median(shares.max(1) - shares[:, 0]) > 0.01  # the attack does gain
