"""The certificate of `online_to_batch` is about the average that `eval_params` returns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import oracle, oracle_cocob
from tests.guarantee.test_stacks import ATTACKS, BALL, STEPS, play_stream

pytestmark = pytest.mark.slow

TARGET, START = jnp.array([3.0, -4.0, 0.5]), jnp.array([1.0, 0.2, -7.0])
CONVERTED = {
    "leashed_cocob": ol.leashed_cocob(),
    "leashed": ol.online_to_batch(ol.leashed(), power=1.0),
    "bounded": ol.online_to_batch(ol.bounded(BALL), power=0.0, interpolation=1.0),
    "parts": ol.online_to_batch(ol.leash(ol.tanh_betting()), power=8.0, interpolation=0.5),
}
every_conversion = pytest.mark.parametrize("tx", CONVERTED.values(), ids=CONVERTED)


def loss(w):
    return jnp.abs(w - TARGET).sum()


def train(tx, steps=1_000, start=START):
    return ol.play(tx, lambda t, w: jax.grad(loss)(w).astype(w.dtype), start=start, steps=steps)


@every_conversion
@pytest.mark.parametrize("steps", [1, 1_000])
def test_the_averages_loss_is_under_the_certificate_and_that_under_the_bound(tx, steps):
    run = train(ol.track_regret(tx), steps)
    regret, bound, excess = ol.certificate(run.state, comparator=TARGET)
    assert loss(ol.eval_params(run.state, run.params)) <= 1.0001 * excess
    assert excess == pytest.approx(float(regret) / steps)
    assert regret <= bound < jnp.inf


@every_conversion
def test_tracking_changes_no_update(tx, x64):
    paths = (train(each, 30, START.astype(float)).iterates for each in (tx, ol.track_regret(tx)))
    np.testing.assert_allclose(*paths, atol=1e-9)


def test_it_may_be_tracked_inside():
    both = (
        ol.track_regret(CONVERTED["leashed"]),
        ol.online_to_batch(ol.track_regret(ol.leashed()), power=1.0),
    )
    np.testing.assert_array_equal(*(ol.certificate(train(tx, 50).state, radius=3.0) for tx in both))


def test_the_regret_is_weighted_and_counted_at_the_inner_points(x64):
    grads = np.random.default_rng(0).normal(0.2, size=50)
    tx = ol.track_regret(ol.online_to_batch(ol.leash(ol.tanh_betting(), lean=True), power=2.0))
    first = abs(grads[0])
    inner = oracle_cocob.LeanLeashed(oracle_cocob.TanhBettor(first), 100.0, 0.5, first)
    reference = oracle_cocob.Converted(inner, 2.0, 0.9)
    oracle.iterates(reference, grads)
    gaps = 5 + np.array(reference.points[:-1]) - 2
    expected = np.average(grads * gaps, weights=reference.weights[:-1])
    state = ol.play(tx, grads, start=5.0).state
    assert ol.certificate(state, comparator=2.0).excess_loss == pytest.approx(expected)


def test_the_promise_of_leashed_cocob_covers_its_certificate(x64):
    tx, radii = ol.leashed_cocob(k=1.0), jnp.array([0.0, 10.0, 1e6])

    @jax.jit
    def both(fixed, spite):
        run = play_stream(ol.track_regret(tx), fixed, spite, 1.0)
        facts = {"steps": STEPS, "max_gradient": jnp.abs(jnp.hstack(run.gradients)).max()}
        bounds = jax.vmap(lambda r: ol.certificate(run.state, radius=r).bound)(radii)
        return bounds, 3 * jax.vmap(lambda r: ol.regret_bound(tx, r, **facts))(radii)

    for stream, (fixed, spite) in ATTACKS.items():
        bounds, promises = both(fixed, np.broadcast_to(spite, (STEPS, 1)))
        assert np.all(bounds <= promises) and np.all(promises < np.inf), stream


def test_the_promise_falls_like_one_over_the_root_of_the_steps():
    steps = jnp.array([1e4, 1e8])
    short, long = ol.regret_bound(ol.leashed_cocob(), 1.0, steps=steps, max_gradient=1.0) / steps
    assert short / 100 < long < short / 40


TRACKED = ol.track_regret(ol.leashed_cocob())
LAPSES = {
    "frozen": optax.chain(TRACKED, optax.freeze(True)),
    "scaled": optax.chain(TRACKED, optax.scale(0.99)),
    "clamped": optax.chain(TRACKED, optax.keep_params_nonnegative()),
    "run on": ol.track_regret(ol.leashed_cocob(total_steps=99)),
    "too heavy": optax.chain(optax.scale(1e33), ol.track_regret(CONVERTED["leashed"])),
    "rising interpolation": optax.inject_hyperparams(
        lambda b: ol.track_regret(ol.online_to_batch(ol.leashed(), interpolation=b))
    )(optax.linear_schedule(0.5, 0.9, 100)),
}


@pytest.mark.parametrize("name", LAPSES)
def test_nothing_is_certified_where_the_proof_lapses(name):
    found = ol.certificate(train(LAPSES[name], 100).state, radius=1.0)
    assert found.bound == found.excess_loss == jnp.inf


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_the_last_of_total_steps_is_certified_and_so_is_half_precision(dtype):
    tx = ol.leashed_cocob(total_steps=500)
    run = train(ol.track_regret(tx), 500, START.astype(dtype))
    found = ol.certificate(run.state, comparator=TARGET)
    assert loss(run.params) <= found.excess_loss <= found.bound / 500 < jnp.inf
    before, after = ol.regret_bound(tx, 1.0, steps=jnp.array([500, 501]), max_gradient=1.0)
    assert before < after == jnp.inf


def test_a_high_power_overflows_nothing():
    run = train(ol.track_regret(CONVERTED["parts"]), 100_000)
    excess = ol.certificate(run.state, comparator=TARGET).excess_loss
    assert loss(ol.eval_params(run.state, run.params)) <= excess < 0.1


@pytest.mark.parametrize("tx", [ol.leashed_cocob(), ol.with_averaging(ol.leashed())])
def test_a_run_whose_every_step_is_skipped_has_no_certificate(tx):
    gradient = jax.grad(lambda w: jnp.sum((w - TARGET) ** 2) + 0.1 * jnp.linalg.norm(w))
    run = ol.play(ol.track_regret(tx), lambda t, w: gradient(w), start=jnp.zeros(3), steps=50)
    assert ol.diagnostics(run.state)["skipped_steps"] == 50
    assert ol.certificate(run.state, comparator=TARGET, params=run.params).excess_loss == jnp.inf


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("stage", [optax.set_to_zero(), optax.scale(0.5)], ids=["zero", "half"])
def test_a_later_stage_is_noticed_in_half_precision(stage, dtype):
    run = train(optax.chain(TRACKED, stage), 200, START.astype(dtype))
    found = ol.certificate(run.state, comparator=TARGET)
    assert found.bound == found.excess_loss == jnp.inf


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_rounding_near_zero_is_not_taken_for_a_later_stage(dtype):
    def gradient(t, w):
        return w + jax.random.normal(jax.random.key(t), w.shape, dtype)

    run = ol.play(TRACKED, gradient, start=jnp.linspace(-1, 1, 201, dtype=dtype), steps=1_000)
    assert ol.certificate(run.state, radius=1.0).bound < jnp.inf


@pytest.mark.parametrize("name", ["leashed_cocob", "leashed", "parts"])
@pytest.mark.parametrize("steps", [100, 1_000, 10_000])
def test_rounding_far_from_zero_never_takes_the_certificate_under_the_truth(name, steps):
    def excess_and_truth(start, away):
        tx, target = ol.track_regret(CONVERTED[name]), start + away
        run = ol.play(tx, lambda t, w: w - target, start=start, steps=steps)
        found = ol.certificate(run.state, comparator=target)
        return *found, (ol.eval_params(run.state, run.params) - target) ** 2 / 2

    starts, aways = np.meshgrid([1, 30, 1e3, 1e4, 3e4, 1e5, 1e6], [-3, -0.7, 0.1, 1, 3, 50])
    regret, bound, excess, truth = jax.vmap(excess_and_truth)(starts.ravel(), aways.ravel())
    assert np.all(truth <= excess) and np.all(regret <= bound) and np.all(bound < np.inf)
