"""Any stack of proven parts has a bound, a user's among them, and adversaries cannot beat it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own
from tests.guarantee.test_bounds import BALL, RADII, SCALES, STEPS, STREAMS, play_stream

BETTOR, KT, UNIT = ol.coin_betting(), own.krichevsky_trofimov(), ol.unit_ball()
TANH = ol.tanh_betting()
LEASHED, SHORT = ol.leashed(k=1.0), ol.leashed(k=0.01, initial_hint=1e-3)


def lifted(magnitude, direction=UNIT, **options):
    return ol.dimension_free(magnitude, direction, **options)


def held(inner):
    return ol.constrain(inner, BALL)


FREE = {
    "leash(kt)": ol.leash(KT, k=1.0),
    "remove_hints(kt)": ol.remove_hints(KT),
    "dimension_free(leash(kt))": lifted(ol.leash(KT, k=1.0), ol.unit_ball(granularity="leaf")),
    "dimension_free(remove_hints)": lifted(ol.remove_hints(BETTOR), as_printed=True),
    "remove_hints(dimension_free)": ol.remove_hints(lifted(BETTOR, ol.unit_ball(norm=1.5))),
    "two leashes": ol.leash(ol.leash(BETTOR, k=0.1), k=1.0, initial_hint=1e3),
    "leash(remove_hints)": ol.leash(ol.remove_hints(BETTOR), k=1.0),
    "a truncated direction": lifted(ol.leash(BETTOR, k=1.0), ol.remove_hints(UNIT)),
    "leash(tanh)": ol.leash(TANH, k=1.0),
    "lean leash(tanh)": ol.leash(TANH, k=1.0, p=0.3, lean=True),
    "lean leash(bettor)": ol.leash(BETTOR, k=0.1, initial_hint=1e-3, lean=True),
    "lean leash(kt)": ol.leash(KT, k=1.0, lean=True),
    "remove_hints(tanh)": ol.remove_hints(TANH),
    "dimension_free(lean leash(tanh))": lifted(ol.leash(TANH, k=1.0, lean=True)),
    "own restarts of tanh": ol.leash(own.restarted(TANH, 100), k=1e3, lean=True),
    "own gradients for tanh": own.amplified(ol.leash(TANH, lean=True), 1e-3),
    "online_to_batch(leashed)": ol.online_to_batch(LEASHED, power=2.0),
    "leashed_cocob": ol.leashed_cocob(),
    "leashed_cocob, bold": ol.leashed_cocob(initial_wealth=1e-3, alpha=1.5, k=0.1),
    "with_guarantee(adam)": ol.with_guarantee(optax.adam(0.1)),
    "with_guarantee(uphill)": ol.with_guarantee(optax.scale(1.0), k=1.0),
    "online_to_batch(with_guarantee)": ol.online_to_batch(ol.with_guarantee(optax.sgd(1.0))),
    "own truncation": own.truncated(lifted(KT)),
    "own gradients": own.amplified(LEASHED, 1e-3),
    "own restarts": ol.leash(own.restarted(BETTOR, 100), k=1e3),
    "own sum": own.summed(SHORT, ol.leashed(granularity="coordinate")),
}
HELD = {
    "constrain(leashed)": held(LEASHED),
    "constrain(with_guarantee)": held(ol.with_guarantee(optax.adam(10.0))),
    "constrain(leash(kt))": held(ol.leash(KT, k=1.0)),
    "constrain(dimension_free(leash(kt)))": held(lifted(ol.leash(KT, k=1.0))),
    "constrain(leash(tanh))": held(ol.leash(TANH, k=1.0, lean=True)),
    "online_to_batch(bounded)": ol.online_to_batch(ol.bounded(BALL), interpolation=1.0),
    "constrain(remove_hints)": held(ol.remove_hints(lifted(BETTOR))),
    "remove_hints(constrain(dimension_free(kt)))": ol.remove_hints(held(lifted(KT))),
    "remove_hints(constrain(kt))": ol.remove_hints(held(KT)),
}
STACKS = FREE | HELD
# Beside those of the paper's stacks: a loss that follows the point, at a scale that leaps.
t = np.arange(STEPS)[:, None]
ATTACKS = STREAMS | {
    "win small, lose big": (np.where(t < 200, -1e-6, 0) * np.ones(3), (t >= 200) * 1.0),
    "rising spite": (np.where(t == 0, 1.0, 0) * np.array([1, 0, 1e-9]), 1.05**t),
    "ramps": (-(1.3 ** (t % 100)) * np.where(t % 100 > 95, -1, 1) * np.ones(3), 0.0),
}


def attack(tx, radii):
    """The certificates of each stream, at each scale."""

    @jax.jit
    def one(fixed, spite, scale):
        run = play_stream(ol.track_regret(tx), fixed, spite, scale)
        return jax.vmap(lambda radius: ol.certificate(run.state, radius=radius))(radii)

    return {
        (name, scale): one(fixed, np.broadcast_to(spite, (STEPS, 1)), scale)
        for name, (fixed, spite) in ATTACKS.items()
        for scale in SCALES
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", STACKS)
def test_no_adversary_beats_the_bound(name, x64):
    radii = RADII[RADII <= 100] if name in HELD else RADII
    for stream, (regret, bound, _) in attack(STACKS[name], radii).items():
        assert np.all(np.isfinite(bound)), stream
        assert np.all(regret <= bound), (stream, regret, bound)


def test_the_adversaries_beat_a_false_bound(x64):
    forgetful = own.krichevsky_trofimov(rescales=False)
    found = attack(ol.leash(forgetful, k=1.0), RADII).values()
    assert any(np.any(regret > bound) for regret, bound, _ in found)


def test_the_bound_of_the_kt_bettor_is_nearly_met(x64):
    """On coins with a slight bias, against a comparator far enough away."""
    tx = ol.track_regret(KT)
    grads = np.resize([-1.0, 1.0] * 5 + [-1.0, -1.0], 4_000)
    state = ol.play(tx, grads, next_hints=1.0).state
    regret, bound, _ = jax.vmap(lambda r: ol.certificate(state, radius=r))(np.logspace(0, 30, 31))
    assert 0.9 < (regret / bound).max() <= 1


def test_a_users_bound_goes_through_each_reduction_by_its_theorem(x64):
    grads = 7 * STREAMS["growing"][0][:200]
    sizes, r = np.linalg.norm(grads, axis=1), 30.0
    first, h, squares = sizes[0], sizes.max(), (sizes**2).sum()
    ball = r * (8 * squares) ** 0.5

    def kt(first):
        return h * (1 + r * np.sqrt(200 * np.log1p(24 * (200 * r * h / first) ** 2)))

    run = ol.play(ol.track_regret(ol.remove_hints(held(lifted(KT)))), grads)
    furthest = np.linalg.norm(run.iterates, axis=1).max()
    expected = 2 * (kt(first) + ball) + (h - first) * (furthest + r)
    assert ol.certificate(run.state, radius=r).bound == pytest.approx(expected)

    # Under `constrain`, the leash's first gradient is half the first.
    facts = {"steps": 200, "max_gradient": h, "first_gradient": first}
    leashed = 2 * kt(first / 2) + (h - first / 2) * (2 * 200**0.5 + r) + r * h * 200
    found = ol.regret_bound(held(lifted(ol.leash(KT, k=2.0))), r, **facts)
    assert found == pytest.approx(2 * (leashed + r * h * (8 * 200) ** 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "tx",
    [
        held(LEASHED),
        held(ol.leashed(granularity="leaf", initial_hint=0.1)),
        ol.remove_hints(held(BETTOR)),
        lifted(ol.remove_hints(BETTOR)),
        ol.remove_hints(LEASHED),
        own.amplified(LEASHED, 1e3),
        ol.online_to_batch(LEASHED, power=3.0),
        ol.online_to_batch(lifted(ol.leash(TANH, initial_hint=50.0, lean=True))),
    ],
)
def test_the_promise_before_a_run_covers_its_certificate(tx, x64):
    run = play_stream(ol.track_regret(tx), *STREAMS["growing"], 1.0)
    sizes = np.linalg.norm(np.hstack(run.gradients), axis=1)
    facts = {"max_gradient": sizes.max(), "first_gradient": sizes[0], "params": run.params}
    facts["max_distance"] = np.linalg.norm(np.hstack(run.iterates), axis=1).max()
    promise = ol.regret_bound(tx, 10.0, steps=STEPS, **facts)
    assert ol.certificate(run.state, radius=10.0).bound <= promise < np.inf


def test_a_bound_for_each_block_is_counted_once_a_block():
    facts = {"steps": 9, "max_gradient": 1.0, "first_gradient": 1.0}
    params = {"w": jnp.zeros((2, 3)), "z": jnp.zeros(1, jnp.complex64)}
    for inner, blocks in ((KT, 8), (lifted(KT, ol.unit_ball(granularity="leaf")), 2)):
        whole = ol.regret_bound(held(inner), 1.0, **facts, params=params)
        assert whole == pytest.approx(float(2 * blocks * ol.regret_bound(inner, 1.0, **facts)))


def test_with_several_first_hints_the_bettors_stake_is_counted_at_the_largest():
    """Each coordinate loses all the wealth that its own first hint gave it."""
    tx = ol.track_regret(held(ol.leashed(k=1e-9, initial_wealth=1e3, granularity="coordinate")))
    state = ol.play(tx, jnp.array([[1.0, 1e-6]])).state
    assert state.inner.ledger.first_hint == pytest.approx(0.5e-6)
    assert ol.certificate(state, radius=0.0).bound == pytest.approx(2 * 2 * 2 * 1e3)


def test_a_users_restarts_do_not_pass_for_one_first_hint(x64):
    """Each epoch starts with a wealth of its own first hint, and spite takes nearly all of it."""
    tx = ol.track_regret(own.restarted(BETTOR, 50))

    def spite(t, w):
        return jnp.select([t == 0, t == 1, w > 0], [1e-9, 0.0, 1.0], -1.0)

    run = ol.play(tx, spite, start=0.0, steps=200, next_hints=np.append(1e-9, np.ones(199)))
    regret, bound, _ = ol.certificate(run.state, radius=0.0)
    assert 2 < regret <= bound == 4


def test_a_direction_that_leaves_the_ball_voids_the_bound():
    def bound(direction):
        state = ol.play(
            ol.track_regret(lifted(ol.leash(BETTOR), direction)), -jnp.ones((5, 2))
        ).state
        return ol.certificate(state, radius=1.0).bound

    assert bound(ol.with_averaging(UNIT)) < bound(own.summed(UNIT, UNIT)) == jnp.inf


def test_points_moved_over_constrain_void_the_bound():
    def bound(tx):
        run = ol.play(ol.track_regret(tx), -jnp.ones((50, 2)))
        return ol.certificate(run.state, radius=0.1).bound

    assert bound(own.summed(held(LEASHED), held(LEASHED))) == jnp.inf
    assert bound(held(own.summed(LEASHED, LEASHED))) < jnp.inf
    assert bound(own.amplified(held(LEASHED), 2.0)) < jnp.inf


GAPS = {
    "`tune_scale` is a heuristic": lifted(ol.leash(BETTOR), ol.leashed_adam()),
    "`direction` is an optimizer from elsewhere": lifted(ol.leash(BETTOR), optax.adam(0.1)),
    "`weight_decay` is a heuristic": ol.leashed_cocob(weight_decay=0.1),
    "`schedule` is a heuristic": ol.leashed_cocob(schedule=0.5),
    "`inner` is an optimizer from elsewhere": ol.online_to_batch(optax.sgd(0.1)),
    "`online_to_batch` has a bound only by itself": held(ol.online_to_batch(LEASHED)),
    "`leashed_cocob` has a bound only by itself": held(ol.leashed_cocob()),
    "`learner` states none": held(lifted(ol.leash(ol.learner(optax.sgd(1.0), lambda s: s)))),
    "`cautious` states none": held(own.cautious(LEASHED)),
    "`remove_hints` cannot relate": ol.remove_hints(BETTOR, dual_norm=optax.tree.norm),
    "`constrain` needs a bound for all params, but .* l_p": held(ol.leashed(norm=1.5)),
    "`leash` needs a bound for each coordinate": ol.leash(
        ol.reduction("whole", ol.as_part(KT), None, None, bound=own.sum_bound, granularity="global")
    ),
    "`constrain` inside another": held(held(LEASHED)),
    "`constrain` in a factor": lifted(held(ol.leash(BETTOR))),
}


@pytest.mark.parametrize("reason", GAPS)
def test_a_stack_with_no_proof_names_the_part(reason):
    with pytest.raises(ValueError, match=f"No regret bound is known for .*: .*{reason}"):
        ol.track_regret(GAPS[reason])


UNKNOWNS = {
    "pass `params=`": ol.remove_hints(held(BETTOR)),
    "says nothing of a `remove_hints` under": held(ol.remove_hints(lifted(BETTOR))),
    "Give `leash` an `initial_hint`": ol.leash(ol.leash(BETTOR)),
    "likewise `remove_hints`": ol.remove_hints(ol.remove_hints(UNIT), initial_hint=9.0),
}


@pytest.mark.parametrize("advice", UNKNOWNS)
def test_a_promise_that_cannot_be_worked_out_is_refused(advice):
    facts = {"steps": 9, "max_gradient": 1.0, "first_gradient": 1.0, "max_distance": 1.0}
    with pytest.raises(ValueError, match=advice):
        ol.regret_bound(UNKNOWNS[advice], 1.0, **facts)
