"""Under `memory`, the certificate is the regret of the recent rounds, and stays under its bound."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_leashed as ol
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


@pytest.mark.long
@pytest.mark.parametrize("build", [STACKS["tanh"], ol.leashed_cocob])
def test_the_bound_does_not_grow_with_the_run(build):
    def spiky(t, w):
        return jnp.where(t % 1_000 == 100, 100, 1) * linear_gradient(t % 1_000, w)

    def bound(steps):
        run = ol.play(ol.track_regret(build(memory=100)), spiky, start=jnp.zeros(8), steps=steps)
        return ol.certificate(run.state, comparator=WEIGHTS, params=run.params).bound

    assert bound(300_000) < 1.5 * bound(10_000)


@pytest.mark.parametrize(("name", "is_finite"), [("leashed", False), ("restarts", True)])
def test_a_first_hint_that_has_faded_out_of_range_is_not_made_up(name, is_finite):
    run = ol.play(ol.track_regret(STACKS[name](memory=4)), jnp.float32(STREAMS["random"][0]))
    assert jnp.isfinite(ol.certificate(run.state, radius=1.0).bound) == is_finite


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
