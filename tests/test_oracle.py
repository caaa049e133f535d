"""Every part and stack follows the NumPy oracle, step by step."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import optax_leashed as ol
from optax_leashed._core.arrays import Sum
from optax_leashed._paper.online_newton import ons_step
from tests import oracle as o
from tests import oracle_cocob as oc
from tests.tuner.oracle import LeashedAdam

STEPS, SIZE = 150, 5
LEAVES = [slice(0, 3), slice(3, 5)]
START = np.array([0.3, 0.1, 0.2, 0.25, 0.15])  # in every domain below


def stream():
    """Biased one way and then the other, growing, with a spike and a zero."""
    rng = np.random.default_rng(0)
    bias = np.where(np.arange(STEPS) < 80, 1.0, -0.7)[:, None] * np.array([1, -1, 0.5, 2, -0.3])
    grads = 0.03 * (bias + rng.normal(size=(STEPS, SIZE))) * np.linspace(1, 4, STEPS)[:, None]
    grads[110] *= 8
    grads[5] = 0
    return grads


GRADS = stream()
HINTS = 1.1 * np.maximum.accumulate(np.linalg.norm(GRADS, axis=1))
NEXT_HINTS = np.append(HINTS[1:], HINTS[-1])
H1 = o.norm(GRADS[0])
TANH = {"initial_wealth": 1.0, "alpha": 2.0}
EXPLICIT = {"initial_wealth": 3.0, "alpha": 0.5, "initial_hint": 0.02}


def bettor(h1, wealth=1.0, alpha=1.0, restart_factor=None):
    return o.Bettor(wealth * h1, alpha * h1**2, h1, restart_factor)


def leashed(h1, k=100.0, p=0.5, **bettor_options):
    return o.Leashed(bettor(h1, **bettor_options), k, p, h1)


def each_coordinate(build):
    return o.Blockwise([build(abs(g)) for g in GRADS[0]], range(SIZE))


def product(magnitude, size=SIZE, p=None, **options):
    ball = o.AdaptiveDescent(size) if p is None else o.MirrorDescent(size, p)
    return o.DimensionFree(magnitude, ball, **options)


def each_leaf(p=None):
    q = 2 if p is None else p / (p - 1)
    parts = [product(leashed(o.norm(GRADS[0, s], q), 0.5), s.stop - s.start, p) for s in LEAVES]
    return o.Blockwise(parts, LEAVES)


def bounded(project, alpha=None):
    return o.WithoutHints(o.Constrained(product(bettor(H1)), project, START, alpha), H1)


def l1_norm(tree):
    return optax.tree.norm(tree, ord=1)


def box(tree):
    return jax.tree.map(lambda leaf: projections.projection_box(leaf, -0.2, 0.7), tree)


CASES = {
    "coin_betting": (
        ol.coin_betting(initial_wealth=2.0, alpha=0.3, initial_hint=HINTS[0]),
        lambda: each_coordinate(lambda _: bettor(HINTS[0], 2.0, 0.3)),
    ),
    "hinted product": (
        ol.dimension_free(ol.coin_betting(initial_hint=HINTS[0]), ol.unit_ball()),
        lambda: product(bettor(HINTS[0])),
    ),
    "remove_hints": (
        ol.remove_hints(ol.coin_betting()),
        lambda: each_coordinate(lambda h: o.WithoutHints(bettor(h), h)),
    ),
    "remove_hints, l1 norm": (
        ol.remove_hints(ol.coin_betting(), initial_hint=0.02, dual_norm=l1_norm),
        lambda: o.WithoutHints(
            each_coordinate(lambda _: bettor(0.02)), 0.02, partial(o.norm, index=1)
        ),
    ),
    "leash": (
        ol.leash(ol.coin_betting(), k=0.2, p=1 / 3),
        lambda: each_coordinate(lambda h: leashed(h, 0.2, 1 / 3)),
    ),
    "tanh_betting": (
        ol.tanh_betting(initial_wealth=2.0, alpha=7.0, initial_hint=HINTS[0]),
        lambda: each_coordinate(lambda _: oc.TanhBettor(HINTS[0], 2.0, 7.0)),
    ),
    "leash(tanh_betting)": (
        ol.leash(ol.tanh_betting(**TANH), k=0.2),
        lambda: each_coordinate(lambda h: o.Leashed(oc.TanhBettor(h), 0.2, 0.5, h)),
    ),
    "lean leash(tanh_betting)": (
        ol.leash(ol.tanh_betting(**TANH), k=0.2, p=0.4, lean=True),
        lambda: each_coordinate(lambda h: oc.LeanLeashed(oc.TanhBettor(h), 0.2, 0.4, h)),
    ),
    "lean leash(coin_betting)": (
        ol.leash(ol.coin_betting(), k=0.2, initial_hint=0.02, lean=True),
        lambda: each_coordinate(lambda _: oc.LeanLeashed(bettor(0.02), 0.2, 0.5, 0.02)),
    ),
    "unit_ball": (ol.unit_ball(), lambda: o.AdaptiveDescent(SIZE)),
    "unit_ball, traced 2": (ol.unit_ball(norm=jnp.array(2.0)), lambda: o.AdaptiveDescent(SIZE)),
    "unit_ball, 1.2": (ol.unit_ball(norm=1.2), lambda: o.MirrorDescent(SIZE, 1.2)),
    "leashed": (ol.leashed(), lambda: product(leashed(H1))),
    "leashed, every option": (
        ol.leashed(k=0.3, p=0.4, **EXPLICIT),
        lambda: product(leashed(0.02, 0.3, 0.4, wealth=3.0, alpha=0.5)),
    ),
    "leashed, large first hint": (
        ol.leashed(k=0.01, initial_hint=9.0),
        lambda: product(leashed(9.0, 0.01)),
    ),
    "leashed, 1.5": (ol.leashed(norm=1.5), lambda: product(leashed(o.norm(GRADS[0], 3)), p=1.5)),
    "leashed, leaf": (ol.leashed(k=0.5, granularity="leaf"), each_leaf),
    "leashed, leaf, 1.5": (ol.leashed(k=0.5, granularity="leaf", norm=1.5), lambda: each_leaf(1.5)),
    "leashed, coordinate": (ol.leashed(granularity="coordinate"), lambda: each_coordinate(leashed)),
    "leashed, restarts": (
        ol.leashed(restart_factor=2.0),
        lambda: product(leashed(H1, restart_factor=2.0)),
    ),
    "as printed": (
        ol.dimension_free(
            ol.leash(ol.coin_betting(), k=0.3, initial_hint=0.02), ol.unit_ball(), as_printed=True
        ),
        lambda: product(leashed(0.02, 0.3), as_printed=True),
    ),
}
DOMAINS = {
    "ball": (projections.projection_l2_ball, partial(o.onto_ball, radius=1.0)),
    "box": (box, lambda x: np.clip(x, -0.2, 0.7)),
    "simplex": (projections.projection_simplex, o.onto_simplex),
    "orthant": (projections.projection_non_negative, lambda x: np.maximum(x, 0)),
}
CONSTRAINED = {
    **{
        f"bounded, {name}": (ol.bounded(ours), partial(bounded, theirs))
        for name, (ours, theirs) in DOMAINS.items()
    },
    "bounded, curvature": (
        ol.bounded(box, adapt_to_curvature=True),
        lambda: bounded(DOMAINS["box"][1], H1**2),
    ),
    "constrain(leashed)": (
        ol.constrain(ol.leashed(), box),
        lambda: o.Constrained(product(leashed(H1 / 2)), DOMAINS["box"][1], START),
    ),
}


# float64 checks the rule. float32 checks its rounding, on the machine code that users get.
FLOAT64 = np.float64, 1e-9
FLOAT32 = pytest.param((np.float32, 1e-4), marks=pytest.mark.optimised)


@pytest.fixture(params=[FLOAT64, FLOAT32], ids=["float64", "float32"])
def precision(request):
    """A dtype, and the error allowed as a share of the path's largest coordinate."""
    if request.param[0] == np.float64:
        request.getfixturevalue("x64")
    return request.param


def as_tree(array, dtype):
    return [jnp.asarray(array[..., leaf], dtype) for leaf in LEAVES]


def assert_follows(actual, expected, tolerance):
    assert np.ptp(expected, axis=0).max() > 1e-3
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("name", CASES | CONSTRAINED)
def test_follows_the_oracle(name, precision):
    (tx, build), (dtype, tolerance) = (CASES | CONSTRAINED)[name], precision
    hints = NEXT_HINTS if ol.as_part(tx).needs_hints else None
    start = as_tree(START, dtype) if name in CONSTRAINED else None
    run = ol.play(tx, as_tree(GRADS, dtype), start=start, next_hints=hints)
    assert_follows(np.hstack(run.iterates), o.iterates(build(), GRADS, hints), tolerance)


@pytest.mark.gpu
@pytest.mark.parametrize(
    "name",
    ["leashed", "leashed, coordinate", "leashed, leaf, 1.5", "as printed", "bounded, curvature"],
)
def test_follows_the_oracle_on_the_device(name):
    test_follows_the_oracle(name, *FLOAT32.values)


@pytest.mark.gpu
def test_follows_the_oracle_on_the_device_in_float64(x64):
    test_follows_the_oracle("leashed", FLOAT64)


def test_ons_follows_the_oracle(precision):
    dtype, tolerance = precision
    ours, theirs = (dtype(0), Sum(dtype(0.01 / HINTS[0] ** 2), dtype(0))), o.Ons(0.01)
    step = jax.jit(ons_step)
    for slope, hint, next_hint in zip(GRADS[:, 0], HINTS, NEXT_HINTS, strict=True):
        ours = step(*ours, dtype(slope / hint), dtype(hint / next_hint))
        theirs.update(slope, 1 / (2 * next_hint))
        assert float(ours[0]) == pytest.approx(theirs.v * next_hint, abs=tolerance)


@pytest.mark.parametrize("power", [0.0, 8.0])
def test_average_follows_the_oracle(power, precision):
    dtype, tolerance = precision
    run = ol.play(ol.with_averaging(ol.leashed(), power=power), as_tree(GRADS, dtype))
    points = o.iterates(product(leashed(H1)), GRADS)
    weights = [np.prod(t + np.arange(power)) for t in range(1, STEPS + 1)]
    expected = np.average(points, axis=0, weights=weights)
    assert_follows(np.hstack(ol.eval_params(run.state, run.params)), expected, tolerance)


def rough_stream():
    """Spikes first and later, and a stretch that alternates, in which every bet loses."""
    grads = GRADS.copy()
    grads[10:30] = GRADS[10] * (-1) ** np.arange(20)[:, None]
    grads[[0, 70]] *= 1e4
    return grads


@pytest.mark.parametrize(
    ("options", "grads"),
    [
        ({}, GRADS),
        ({"weight_decay": 0.1, "schedule": lambda t: 0.99**t}, GRADS),
        ({"b1": 0.0}, rough_stream()),
        ({"memory": 20, "schedule": lambda t: 0.99**t}, rough_stream()),
        ({"momentum": False, "schedule": lambda t: (t < 32) * t / 32 + (t >= 32)}, GRADS),
    ],
)
def test_leashed_adam_follows_its_documented_rule(options, grads, precision):
    dtype, tolerance = precision
    # The average reads the params' path, which float32 blurs while the steps are a few floats long.
    options = options | {"initial_wealth": None if dtype == np.float64 else 1e-3}
    run = ol.play(ol.leashed_adam(**options), as_tree(grads, dtype), start=as_tree(START, dtype))
    reference = LeashedAdam(START, **options)
    assert_follows(np.hstack(run.iterates), o.iterates(reference, grads), tolerance)
    assert_follows(np.hstack(ol.eval_params(run.state, run.params)), reference.x, tolerance)
    report = ol.diagnostics(run.state)
    assert report["truncated_steps"] == reference.guard.cuts
    assert report["hint"] == pytest.approx(reference.hint, rel=tolerance)
    assert report["step_size"] == pytest.approx(reference.step_size, rel=10 * tolerance)


@pytest.mark.parametrize(
    ("build", "rule"), [(ol.leashed_adam, LeashedAdam), (ol.leashed_cocob, oc.Cocob)]
)
def test_the_entries_of_a_long_leaf_share_their_unit(build, rule, x64):
    start, grads = np.hstack([0.1 * np.tile(START, 4), START]), np.tile(GRADS, 5)
    grads = grads * np.linspace(1, 2, 25)
    first, stream = np.split(start, [20]), np.split(grads, [20], 1)
    run = ol.play(build(), stream, start=first)
    reference = rule(start, groups=np.maximum(np.arange(25) - 19, 0))
    assert_follows(np.hstack(run.iterates), o.iterates(reference, grads), 1e-8)


@pytest.mark.parametrize(
    ("name", "power", "interpolation"),
    [
        ("leashed", 0.0, 0.0),
        ("leashed", 2.0, 1.0),
        ("leashed", 8.0, 0.995),
        ("tanh_betting", 1.0, 0.5),
        ("lean leash(tanh_betting)", 0.5, 0.9),
        ("bounded, box", 0.5, 0.9),
        ("bounded, simplex", 1.0, 1.0),
    ],
)
def test_online_to_batch_follows_the_oracle(name, power, interpolation, precision):
    (inner, build), (dtype, tolerance) = (CASES | CONSTRAINED)[name], precision
    tx = ol.online_to_batch(inner, power=power, interpolation=interpolation)
    hints = NEXT_HINTS if ol.as_part(inner).needs_hints else None
    run = ol.play(tx, as_tree(GRADS, dtype), start=as_tree(START, dtype), next_hints=hints)
    reference = oc.Converted(build(), power, interpolation)
    origin = 0 if name in CONSTRAINED else START
    assert_follows(np.hstack(run.iterates), origin + o.iterates(reference, GRADS, hints), tolerance)
    average = np.hstack(ol.eval_params(run.state, run.params))
    assert_follows(average, origin + reference.average, tolerance)


def test_both_follow_their_rules_from_params_of_different_units(x64):
    start, grads = START * [1e-6, 1, 1, 1, 1], GRADS * [1e6, 1, 1, 1, 1]
    cocob = oc.Cocob(start)
    for tx, rule in ((ol.leashed_cocob(), cocob), (ol.leashed_adam(), LeashedAdam(start))):
        run = ol.play(tx, as_tree(grads, np.float64), start=as_tree(start, np.float64))
        moves = np.hstack(run.iterates) - start
        np.testing.assert_allclose(moves[:40], o.iterates(rule, grads)[:40] - start, 1e-4, 1e-11)
        assert 0 < abs(moves[1, 0]) < 0.03 * abs(start[0])


def quiet_stream():
    grads = GRADS * np.where(np.arange(len(GRADS)) < 3, 1e3, 1)[:, None]
    grads[len(GRADS) // 2 :, 1] = 0
    return grads


@pytest.mark.parametrize(
    ("options", "grads", "events"),
    [
        ({}, GRADS * [1, 1e-3, 1, 1, 1], {"payment", "short"}),
        ({}, quiet_stream(), {"fall", "hold", "returned"}),
        ({}, rough_stream(), {"cut"}),
        ({"k": 0.05, "initial_wealth": 20.0}, rough_stream(), {"leash", "rich"}),
        ({"weight_decay": 0.3, "schedule": 0.7, "k": 0.3}, GRADS, {"payment"}),
        ({"memory": 20, "weight_decay": 0.01}, rough_stream(), {"cut", "payment"}),
        ({"memory": 30.5}, GRADS, {"refund"}),
    ],
)
def test_leashed_cocob_follows_its_documented_rule(options, grads, events, precision):
    dtype, tolerance = precision
    run = ol.play(ol.leashed_cocob(**options), as_tree(grads, dtype), start=as_tree(START, dtype))
    reference = oc.Cocob(START, **options)
    assert_follows(np.hstack(run.iterates), o.iterates(reference, grads), tolerance)
    assert_follows(np.hstack(ol.eval_params(run.state, run.params)), reference.x, tolerance)
    assert ol.diagnostics(run.state)["truncated_steps"] == reference.guard.cuts
    assert events <= reference.seen
