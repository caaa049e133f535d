"""Regret stays under the bound, and the bound is tight enough to catch a broken learner."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import oracle

STEPS, SIZE = 600, 3
SCALES = np.array([1e-6, 1.0, 1e6])
RADII = np.array([0, 1e-2, 1, 1e2, 1e4, 1e8])


def streams():
    """Each is a fixed part, plus a weight on sign(w)."""
    t, noise = np.arange(STEPS)[:, None], np.random.default_rng(0).normal(size=(STEPS, SIZE))
    ones = np.ones((STEPS, SIZE))
    fixed = {
        "constant": -ones,
        "alternating": ones * (-1) ** t,
        "random": noise,
        "growing": (noise - 0.3) * 1.02**t,
        "spiking": np.where(t % 150 == 60, 30.0 * (1 + t // 150) ** 2, -ones),
    }
    return {name: (grads, 0.0) for name, grads in fixed.items()} | {
        "sign adversary": (1e-3 * noise, 1.0)
    }


STREAMS = streams()
BALL = partial(optax.projections.projection_l2_ball, scale=100.0)
# name: (optimizer, the furthest comparator that it answers for)
PROVEN = {
    "leashed": (ol.leashed(k=1.0), np.inf),
    "default": (ol.with_averaging(ol.leashed()), np.inf),
    "p=1/3": (ol.leashed(k=0.1, p=1 / 3, initial_hint=0.01, alpha=5.0), np.inf),
    "leaf": (ol.leashed(k=1.0, granularity="leaf"), np.inf),
    "coordinate": (ol.leashed(k=1.0, granularity="coordinate"), np.inf),
    "l_p": (ol.leashed(k=1.0, norm=1.3), np.inf),
    "restarts": (ol.leashed(k=1.0, restart_factor=4.0), np.inf),
    "as printed": (
        ol.dimension_free(ol.leash(ol.coin_betting(), k=1.0), ol.unit_ball(), as_printed=True),
        np.inf,
    ),
    "remove_hints": (ol.remove_hints(ol.coin_betting()), np.inf),
    "unit_ball": (ol.unit_ball(norm=1.5), 1.0),
    "bounded": (ol.bounded(BALL), 100.0),
    "curvature": (ol.bounded(BALL, adapt_to_curvature=True), 100.0),
}


def play_stream(tx, fixed, spite, scale):
    def opponent(t, w):
        weight = jnp.broadcast_to(spite, (STEPS, 1))[t]
        grad = scale * (jnp.asarray(fixed)[t] + weight * jnp.sign(jnp.concatenate(w)))
        return [grad[:2], grad[2:]]

    return ol.play(tx, opponent, start=[jnp.zeros(2), jnp.zeros(1)], steps=STEPS)


@pytest.mark.parametrize("name", PROVEN)
def test_regret_is_under_the_bound(name, x64):
    tx, furthest = PROVEN[name]
    radii = RADII[furthest >= RADII]

    @jax.jit
    def check(fixed, spite, scale):
        state = play_stream(ol.track_regret(tx), fixed, spite, scale).state
        return jax.vmap(lambda radius: ol.certificate(state, radius=radius))(radii)

    for stream, (fixed, spite) in STREAMS.items():
        for scale in SCALES:
            regret, bound, _ = check(fixed, spite, scale)
            assert np.all(np.isfinite(bound)), (stream, scale)
            assert np.all(regret <= bound), (stream, scale, regret, bound)


def leashed_promise(grads):
    sizes = {"max_gradient": np.abs(grads).max(), "first_gradient": abs(grads[0])}
    return ol.regret_bound(ol.leash(ol.coin_betting(), k=1.0), RADII, steps=len(grads), **sizes)


def worst_regret(grads, iterates):
    return grads @ iterates + RADII * abs(grads.sum())


class Untruncated(oracle.Leashed):
    def update(self, g):
        self.h = max(self.h, abs(g))
        super().update(g)


def test_without_its_leash_or_its_truncation_a_learner_breaks_the_bound(x64):
    grads = np.append(STREAMS["spiking"][0][:100, 0], -np.ones(3_000))
    for length, broken in {
        61: lambda g: ol.play(ol.remove_hints(ol.coin_betting()), g).iterates,
        len(grads): lambda g: oracle.iterates(Untruncated(oracle.Bettor(1, 1), 1, 0.5, 1), g),
    }.items():
        stream = grads[:length]
        whole = ol.play(ol.leash(ol.coin_betting(), k=1.0), stream).iterates
        assert np.all(worst_regret(stream, whole) <= leashed_promise(stream))
        assert np.any(worst_regret(stream, broken(stream)) > leashed_promise(stream))


def test_bounds_equal_the_formulas_in_raw_units(x64):
    grads = 7 * STREAMS["growing"][0][:200]
    sizes, r, k = np.linalg.norm(grads, axis=1), 30.0, 2.0
    first, largest, squares = sizes[0], sizes.max(), (sizes**2).sum()
    bettor = oracle.corrected_theorem_1(r, 3 * first, 0.5 * first**2, largest, squares)
    ball = r * 2**1.5 * np.sqrt(squares)
    options = {"initial_wealth": 3.0, "alpha": 0.5}

    run = ol.play(ol.track_regret(ol.leashed(k=k, **options)), grads)
    leash = k * np.sqrt(np.cumsum(sizes) / np.maximum.accumulate(sizes))[:-1].max()
    outside = r * min(sizes.sum(), largest * (1 + (r / k) ** 2))
    expected = 2 * bettor + (largest - first) * (leash + r) + outside + ball
    assert ol.certificate(run.state, radius=r).bound == pytest.approx(expected, rel=1e-9)
    facts = {"steps": 200, "max_gradient": largest, "first_gradient": first}
    assert ol.regret_bound(ol.leashed(k=k, **options), r, **facts) > expected

    run = ol.play(ol.track_regret(ol.bounded(BALL, **options)), grads)
    furthest = np.linalg.norm(run.iterates, axis=1).max()
    expected = 2 * bettor + 2 * ball + (largest - first) * (furthest + r)
    assert ol.certificate(run.state, radius=r).bound == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("period", "steps", "regret", "printed", "corrected"),
    [(11, 5_000, 44.94, 41.49, 101.8), (15, 10_000, 65.58, 43.99, 147.1)],
)
def test_theorem_1_is_false_as_printed(period, steps, regret, printed, corrected, x64):
    h, u = 1e-6, 1e5
    grads = np.where(np.arange(steps) % period % 2, h, -h)
    run = ol.play(ol.track_regret(ol.coin_betting()), grads, next_hints=h)
    ours = ol.certificate(run.state, comparator=u, params=run.params)
    as_printed = oracle.printed_theorem_1(u, h, h**2, h, steps * h**2)
    assert as_printed < ours.regret < ours.bound
    np.testing.assert_allclose(
        [ours.regret, as_printed, ours.bound], [regret, printed, corrected], 1e-3
    )


def test_the_dimension_free_corollary_is_false_as_printed(x64):
    grads = np.array([-1.0, *[-1e-3] * 15, 1.0])
    # At u = 0, the printed bound is 2 epsilon + G k max(sum of |g| / G)^p.
    printed = 2 + np.sqrt(np.abs(grads).sum())
    results = {}
    for as_printed in (True, False):
        magnitude = ol.leash(ol.coin_betting(initial_wealth=1e3), k=1.0, initial_hint=1e-3)
        tx = ol.dimension_free(magnitude, ol.unit_ball(), as_printed=as_printed)
        results[as_printed] = ol.certificate(ol.play(ol.track_regret(tx), grads).state, radius=0.0)
    assert results[False].regret < printed < results[True].regret < results[True].bound
    figures = [results[False].regret, printed, results[True].regret]
    np.testing.assert_allclose(figures, [0.495, 3.420, 3.836], atol=1e-3)


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_float32_bounds_scale_with_the_gradients(scale):
    tx, grads = ol.track_regret(ol.leashed()), jnp.asarray(STREAMS["random"][0])
    plain, scaled = (ol.certificate(ol.play(tx, c * grads).state, radius=1e8) for c in (1, scale))
    np.testing.assert_allclose(np.array(scaled) / scale, plain, rtol=1e-4)


def test_a_tiny_first_gradient_overflows_nothing_and_restarts_remove_its_price():
    def promise(first, **options):
        facts = {"steps": 1e6, "max_gradient": 1.0, "first_gradient": first}
        return jax.jit(lambda r: ol.regret_bound(ol.leashed(**options), r, **facts))(10.0)

    assert 1.5 * promise(1e-3) < promise(1e-30) < np.inf
    restarted = [float(promise(first, restart_factor=1e3)) for first in (1e-3, 1e-30)]
    assert restarted[0] == pytest.approx(restarted[1], rel=1e-3)


@pytest.mark.parametrize(
    "tx",
    [
        ol.leashed_adam(),
        ol.tune_scale(optax.sgd(1.0)),
        optax.adam(1e-3),
        optax.chain(ol.leashed()),
        ol.dimension_free(ol.leash(ol.coin_betting()), optax.adam(0.1)),
        ol.remove_hints(ol.coin_betting(), dual_norm=optax.tree.norm),
        ol.remove_hints(
            ol.constrain(ol.dimension_free(ol.coin_betting(), ol.unit_ball(norm=1.5)), BALL)
        ),
    ],
)
def test_heuristics_are_refused(tx):
    with pytest.raises(ValueError, match="No regret bound is known"):
        ol.track_regret(tx)
    with pytest.raises(ValueError, match="No regret bound is known"):
        ol.regret_bound(tx, 1.0, steps=1, max_gradient=1.0)


def test_as_printed_has_no_promise_without_a_first_hint(x64):
    def stack(**options):
        magnitude = ol.leash(ol.coin_betting(), **options)
        return ol.dimension_free(magnitude, ol.unit_ball(), as_printed=True)

    grads = np.array([-1.0, *[-1e-3] * 100, 1.0])
    facts = {"steps": len(grads), "max_gradient": 1.0, "first_gradient": 1.0}
    with pytest.raises(ValueError, match="Give `leash` an `initial_hint`"):
        ol.regret_bound(ol.with_averaging(stack()), 0.0, **facts)
    regret, bound, _ = ol.certificate(ol.play(ol.track_regret(stack()), grads).state, radius=0.0)
    assert regret == pytest.approx(943.9, abs=0.1)
    assert regret <= bound <= ol.regret_bound(stack(initial_hint=1e-3), 0.0, **facts)


def test_the_other_bounds_equal_the_formulas_of_the_docs(x64):
    grads = 7 * (STREAMS["random"][0][:200] - 1)
    sizes, r, kappa = np.linalg.norm(grads, axis=1), 30.0, 1 / (2 * oracle.BETA)
    first, h, total, squares = sizes[0], sizes.max(), sizes.sum(), (sizes**2).sum()

    facts = {"steps": 200, "max_gradient": h, "first_gradient": first}
    n, epochs = 1 + 200 * 4.0**2, 1 + np.ceil(np.log(200**0.5) / np.log(4))
    l1, l2 = np.log(8 * 4 * r * n**kappa), np.log1p(4 * n ** (1 + 2 * kappa) * r**2)
    expected = 2 * h + r * (24 * h * l1 + 2 * l2**0.5 * ((epochs * 200) ** 0.5 * h + 4 * h))
    assert ol.regret_bound(ol.coin_betting(restart_factor=4.0), r, **facts) == pytest.approx(
        expected
    )

    one_step = facts | {"steps": 1}  # where Theorem 1's first branch is the larger
    expected = oracle.corrected_theorem_1(r, first, first**2, h, h**2)
    assert ol.regret_bound(ol.coin_betting(), r, **one_step) == pytest.approx(expected)

    ball = ol.regret_bound(ol.unit_ball(norm=1.5), jnp.array([1.0, 1.01]), **facts)
    np.testing.assert_allclose(ball, [2 * h * (2 * 200 / 0.5) ** 0.5, np.inf])

    leashed = ol.regret_bound(ol.leash(ol.coin_betting(), k=2.0, p=0.4), 0.0, **facts)
    assert leashed == pytest.approx(2 * first + (h - first) * 2 * 200**0.4)

    run, u = (
        ol.play(ol.track_regret(ol.bounded(BALL, adapt_to_curvature=True)), grads),
        np.eye(3)[0],
    )
    far, growth = np.linalg.norm(run.iterates, axis=1).max(), np.log1p(squares / first**2)
    q = first**2 * r**2 + sizes**2 @ np.sum((run.iterates - r * u) ** 2, 1)
    span, a = far + max(far, r), first * np.exp(-kappa * growth)
    x = span * max(1, total / (2 * h))
    c1 = 2 * np.log1p(4 * (first**2 + squares) * x**2 / a**2) ** 0.5 + 2**1.5
    c2 = 8 * np.log(8 * h * x / a)
    drift = c1 * (growth * (q + (span * h) ** 2 * growth)) ** 0.5
    drift += ((c2 + 1) * h + first / x) * span * growth
    expected = (h - first) * (far + r) + 2 * (first + c1 * q**0.5 + c2 * h * span + drift)
    found = ol.certificate(run.state, comparator=r * u, params=run.params).bound
    assert found == pytest.approx(float(expected))
