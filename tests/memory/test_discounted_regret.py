"""Under `memory`, the certificate is the regret of the recent rounds, and stays under its bound."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import oracle
from tests import own_parts as own
from tests.guarantee.test_bounds import BALL, RADII, STEPS, STREAMS, play_stream
from tests.guarantee.test_stacks import ATTACKS
from tests.problems import WEIGHTS, linear_gradient, resume

TANH = ol.leash(ol.tanh_betting(), k=1.0, lean=True)
STACKS = {
    "leashed": partial(ol.with_fading, ol.leashed(k=1.0)),
    "restarts": partial(ol.with_fading, ol.leashed(k=1.0, restart_factor=100.0)),
    "bounded": partial(ol.with_fading, ol.bounded(BALL)),
    "curvature": partial(ol.with_fading, ol.bounded(BALL, adapt_to_curvature=True)),
    "tanh": partial(ol.with_fading, TANH),
    "online_to_batch": partial(ol.online_to_batch, ol.leashed(k=1.0), power=3.0),
    "leashed_cocob": ol.leashed_cocob,
    "leashed_cocob, bold": partial(ol.leashed_cocob, alpha=1.5, k=0.1),
}
t = np.arange(STEPS)[:, None]
# These aim at the fading: they earn trust, or fall silent, and strike in the last few rounds.
LATE_ATTACKS = {
    "late turn": (np.where(t < STEPS - 9, -1.0, 1.0) * np.ones(3), 0.0),
    "silence": (np.where(t < 50, -1.0, 0) * np.ones(3), (t >= STEPS - 9) * 1.0),
    "fades as fast": (-(0.8 ** (t % 200)) * np.ones(3), (t % 200 > 190) * 1.0),
    "spikes for ever": (-np.ones((STEPS, 3)), (t % 13 == 1) * 1e3),
}


@pytest.mark.parametrize("name", STACKS)
def test_no_adversary_beats_the_bound_nor_that_the_promise(name, x64):
    radii = RADII[RADII <= 100] if name in ("bounded", "curvature") else RADII

    @jax.jit
    def attack(fixed, spite, memory):
        tx = STACKS[name](memory=memory)
        run = play_stream(ol.track_regret(tx), fixed, spite, 1.0)
        found = jax.vmap(lambda r: ol.certificate(run.state, radius=r))(radii)
        sizes = jnp.linalg.norm(jnp.hstack(run.gradients), axis=1)
        limits = {"max_gradient": sizes.max(), "first_gradient": sizes[0], "max_distance": 100.0}
        return *found[:2], 3 * ol.regret_bound(tx, radii, steps=STEPS, **limits)

    for stream, (fixed, spite) in (ATTACKS | LATE_ATTACKS).items():
        for memory in (4.0, 30.5, 1e3):
            regret, bound, promise = attack(fixed, np.broadcast_to(spite, (STEPS, 1)), memory)
            assert np.all(regret <= bound) and np.all(bound < np.inf), (stream, memory)
            assert np.all(bound <= promise * (1 + 1e-9)), (stream, memory)


def discounted(run, comparator, memory):
    rounds = np.diff(np.float64(run.regret(comparator)), prepend=0)
    weights = (memory / (memory + 1)) ** np.arange(len(rounds))[::-1]
    return weights @ rounds, weights.sum()


@pytest.mark.parametrize("steps", [1, 30, 2_000])
def test_the_certificate_is_the_discounted_regret(steps, x64):
    tx = ol.track_regret(ol.with_fading(ol.leashed(), memory=50))
    run = ol.play(tx, linear_gradient, start=jnp.ones(8), steps=steps)
    found = ol.certificate(run.state, comparator=WEIGHTS, params=run.params)
    regret, span = discounted(run, WEIGHTS, 50)
    assert (found.regret, found.excess_loss) == pytest.approx((regret, regret / span))


def test_the_promise_is_the_inner_one_on_a_memorys_worth_of_rounds(x64):
    tx = ol.with_fading(ol.unit_ball(), memory=99)
    promise = ol.regret_bound(tx, 1.0, steps=10**7, max_gradient=3.0)
    assert promise == pytest.approx(3 * (8 * 100) ** 0.5)


def test_the_average_of_the_recent_rounds_is_within_its_certificate():
    tx = ol.track_regret(ol.leashed_cocob(memory=200))
    target = jnp.array([3.0, -4.0])
    run = ol.play(
        tx, lambda t, w: jnp.sign(w - (t > 20_000) * target), start=0 * target, steps=25_000
    )
    regret, bound, excess_loss = ol.certificate(run.state, comparator=target)
    assert jnp.abs(ol.eval_params(run.state, run.params) - target).sum() <= excess_loss < 1
    assert regret == pytest.approx(200 * excess_loss) and regret <= bound < jnp.inf


LEVEL = {
    name: STACKS[name] for name in ("leashed", "bounded", "curvature", "tanh", "online_to_batch")
}


def spiky(t, w):
    return jnp.where(t % 1_000 == 100, 100, 1) * linear_gradient(t % 1_000, w)


def certificates(tx, gradient, periods, period, **asked):
    """One at the end of each period."""

    def one_period(carry, first):
        def step(carry, t):
            updates, state = tx.update(gradient(t, carry[0]), carry[1], carry[0])
            return (carry[0] + updates, state), None

        params, state = carry = jax.lax.scan(step, carry, first + jnp.arange(period))[0]
        return carry, ol.certificate(state, params=params, **asked)

    start = jnp.zeros(8)
    return jax.lax.scan(one_period, (start, tx.init(start)), period * jnp.arange(periods))[1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "periods"), [*((name, 100) for name in LEVEL), ("leashed_cocob", 30)]
)
def test_regret_and_bound_stay_level_for_a_million_steps(name, periods):
    tx = ol.track_regret(STACKS[name](memory=100))
    regret, bound, _ = certificates(tx, spiky, periods, 10_000, comparator=WEIGHTS)
    assert np.all(regret <= bound) and bound[-10:].mean() < 1.25 * bound[:10].mean() < np.inf
    if name in ("tanh", "leashed_cocob"):
        assert bound[29] < 1.5 * bound[0]


@pytest.mark.long
@pytest.mark.parametrize("lean", [True, False])
@pytest.mark.parametrize("bettor", [ol.tanh_betting, ol.coin_betting])
def test_a_stream_that_lures_the_point_out_costs_no_more_for_being_long(bettor, lean):
    tx = ol.track_regret(ol.with_fading(ol.leash(bettor(), lean=lean), memory=300))

    def regret(steps):
        state = ol.play(tx, jnp.full(steps, -1e-6).at[-1].set(1)).state
        return ol.certificate(state, radius=0.0).regret

    assert 100 * 300**0.5 / 2 < regret(1_000_000) <= 1.01 * regret(10_000) < 100 * 1_600**0.5


@pytest.mark.parametrize("name", LEVEL)
def test_the_promise_stays_level(name):
    steps, limits = jnp.array([1e4, 1e9]), {"max_gradient": 1.0, "max_distance": 100.0}
    short, long = ol.regret_bound(STACKS[name](memory=100), 5.0, steps=steps, **limits)
    assert short == pytest.approx(float(long), rel=1e-3) and long < np.inf


def test_a_leash_that_has_stopped_short_of_the_comparator_is_paid_for(x64):
    """These gradients fade as fast as their weights grow, so that every round counts alike."""
    tx = ol.track_regret(ol.with_fading(ol.leash(ol.tanh_betting(), k=1.0, lean=True), memory=4))
    state = ol.play(tx, -(0.8 ** np.arange(2_500))).state
    regret, bound, _ = ol.certificate(state, radius=10.0)
    assert bound / 3 < regret <= bound


@pytest.mark.parametrize("alpha", [0.01, 1.0, 50.0])
def test_a_topped_up_wealth_is_above_its_floor_at_every_step(alpha, x64):
    tx, rng = ol.with_fading(ol.coin_betting(alpha=alpha), memory=20), np.random.default_rng(0)
    hints = np.cumprod(np.where(rng.random((400, 64)) > 0.98, 30.0, 1.0), 0)
    coins = np.sign(rng.random((400, 64)) - np.linspace(0.2, 0.6, 64)) * rng.random(
        (400, 64)
    ) ** np.tile([0, 3], 32)

    def step(state, inputs):
        coin, hint, next_hint = inputs
        coin = jnp.where(jnp.arange(64) % 4 == 0, jnp.where(state.inner.point() > 0, 1, -1), coin)
        state = tx.update(coin * hint, state, hint=hint, next_hint=next_hint)[1]
        return state, (coin * hint, state.inner.inner.log_wealth)

    grads, found = jax.lax.scan(step, tx.init(jnp.zeros(64)), (coins[:-1], hints[:-1], hints[1:]))[
        1
    ]
    weights = 1.05 ** np.arange(400)[:, None]
    s, n = (np.cumsum(weights[:-1] * x, 0) / (weights * hints)[1:] for x in (grads, np.abs(grads)))
    floor = s**2 / (4 * (n + 2 * oracle.BETA * alpha + np.abs(s))) - np.log1p(n / alpha) / (
        2 * oracle.BETA
    )
    assert np.all(found >= floor - 1e-9)


def test_a_first_hint_that_has_faded_out_of_range_is_not_made_up():
    zero = optax.GradientTransformationExtraArgs(jnp.zeros_like, lambda g, s, _, **__: (g, s))
    flags = {"needs_hints": True, "granularity": "coordinate", "takes_discount": True}
    tx = ol.learner(zero, abs, bound=lambda facts, r: -jnp.log(facts.first_hint) + 9, **flags)
    run = ol.play(ol.track_regret(ol.with_fading(ol.leash(tx), memory=4)), jnp.ones(600))
    assert ol.certificate(run.state, radius=1.0).bound == jnp.inf


def test_a_bettor_whose_hint_has_faded_out_of_range_does_not_keep_its_winnings():
    def opponent(t, w):
        return jnp.select([t < 50, t < 2_000], [-1.0, 0.0], 1.0)

    tx = ol.with_fading(ol.leash(ol.tanh_betting(), k=1e3, lean=True), memory=10)
    iterates = ol.play(tx, opponent, start=0.0, steps=2_005).iterates
    assert iterates[2_000] > 100 and jnp.abs(iterates[2_001:]).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tanh", "leashed_cocob"])
def test_a_change_of_memory_voids_the_bound(name):
    def bound(memory):
        first, later = (ol.track_regret(STACKS[name](memory=m)) for m in (10, memory))
        run = ol.play(first, linear_gradient, start=jnp.zeros(8), steps=20)
        _, state, _ = resume(later, linear_gradient, run.params, run.state, range(20, 30))
        return ol.certificate(state, radius=1.0).bound

    assert bound(10) < bound(20) == jnp.inf


@pytest.mark.parametrize(
    "wrap", [ol.with_averaging, ol.online_to_batch, own.idle, partial(ol.with_fading, memory=5)]
)
def test_no_outer_theorem_takes_discounted_regret_for_the_whole(wrap):
    with pytest.raises(ValueError, match="bounds only discounted regret"):
        ol.track_regret(wrap(ol.with_fading(TANH, memory=10)))


def test_a_faded_learner_may_be_tracked_inside_another_part():
    faded = ol.track_regret(ol.with_fading(TANH, memory=10))
    alone, inside = (ol.play(tx, STREAMS["random"][0]) for tx in (faded, ol.with_averaging(faded)))
    np.testing.assert_allclose(*(ol.certificate(run.state, radius=1.0) for run in (alone, inside)))
