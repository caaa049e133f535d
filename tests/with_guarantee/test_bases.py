"""A good base is left alone, and a bad one is made up for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import optax_leashed as ol
from benchmarks.guarantee import rescue
from tests.contract.subjects import assert_identical, box
from tests.problems import WEIGHTS, curve_gradient, layers, linear_gradient, noise, train

slow = partial(pytest.param, marks=pytest.mark.slow)
GOOD = [
    pytest.param(optax.adam(1e-2), id="Adam"),
    pytest.param(ol.leashed_adam(), id="leashed_adam"),
    slow(optax.sgd(1e-2, 0.9), id="SGD"),
    slow(optax.lion(1e-3), id="Lion"),
    slow(optax.contrib.muon(1e-2), id="Muon"),
    slow(optax.chain(optax.clip(1.0), optax.adamw(1e-2, weight_decay=0.1)), id="a chain"),
    slow(ol.leashed_soap(), id="leashed_soap"),
    slow(ol.leashed_cocob(), id="leashed_cocob"),
    slow(ol.with_averaging(optax.adam(1e-2)), id="averaged Adam"),
]


def assert_close(found, expected, tolerance=1e-3):
    jax.tree.map(partial(np.testing.assert_allclose, atol=tolerance), found, expected)


@pytest.mark.parametrize("base", GOOD)
def test_a_good_base_keeps_its_path_and_its_average(base):
    start = layers(2, 8, 1)
    alone = ol.play(base, curve_gradient, start=start, steps=60)
    found, run = train(ol.track_regret(ol.with_guarantee(base)), curve_gradient, start, 60)
    is_ours = hasattr(base, "source")
    assert_close(run.params, alone.params)
    assert_close(found, ol.eval_params(alone.state, alone.params) if is_ours else alone.params)
    report, (regret, bound, _) = ol.diagnostics(run.state), ol.certificate(run.state, radius=5.0)
    assert report["base_share"] == 1 and report["leashed_share"] < 1e-9
    assert regret <= bound < np.inf


BAD = {
    "uphill": optax.scale(1.0),
    "zeros": optax.set_to_zero(),
    "overflow": optax.chain(optax.scale(-1e30), optax.scale(1e8)),
    "NaN": optax.scale(jnp.nan),
}
BAD = [pytest.param(base, id=name) for name, base in BAD.items()] + [
    slow(ol.bounded(lambda x: 0.01 * box(100 * x)), id="in a small box"),
    slow(optax.chain(ol.leashed_adam(), optax.scale(-1.0)), id="leashed_adam, uphill"),
]


@pytest.mark.parametrize("base", BAD)
def test_a_broken_base_converges_within_its_certificate(base):
    tx = ol.track_regret(ol.with_averaging(ol.with_guarantee(base)))
    found, run = train(tx, lambda t, w: jnp.sign(w - WEIGHTS), jnp.zeros(8), 20_000)
    regret, bound, excess = ol.certificate(run.state, comparator=WEIGHTS, params=run.params)
    assert_close(found, run.iterates.mean(0))
    assert jnp.abs(found - WEIGHTS).sum() <= excess < 1 and regret <= bound < np.inf
    assert ol.diagnostics(run.state)["skipped_steps"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("base", ["Adam", "SGD"])
def test_every_rate_converges_on_real_data(base):
    problem = rescue.PROBLEMS["least squares, diabetes"]()._replace(steps=(10_000,))
    alone, held = (rescue.losses(problem, base, each) for each in (False, True))
    assert held.max() < 1.02 * alone.min() and min(alone[0], alone[-1]) > 2 * alone.min()


@pytest.mark.long
def test_adam_no_longer_diverges_on_rare_large_gradients():
    problem = rescue.rare_gradient()._replace(steps=(30_000, 300_000))
    alone, held = (rescue.losses(problem, "Adam", each, [1e-2, 1.0, 1e4]) for each in (False, True))
    assert np.all(alone[:, 1] > 5 * alone[:, 0])
    assert np.all(held[:, 1] < held[:, 0] / 2) and held[:, 1].max() < 20


def test_leashed_adam_no_longer_runs_away_on_a_gentle_slope():
    def excess(tx, is_rare):
        w = train(tx, lambda t, w: jnp.where(is_rare[t], jnp.sign(w), -1e-4), 0.0, 10_000)[0]
        return 1e-3 * jnp.abs(w) - 1e-4 * (1 - 1e-3) * w

    rare = np.random.default_rng(0).random((8, 10_000)) < 1e-3
    assert jax.vmap(partial(excess, ol.leashed_adam()))(rare).mean() > 1e3
    assert jax.vmap(partial(excess, ol.with_guarantee(ol.leashed_adam())))(rare).mean() < 10


def test_diagnostics_tell_a_rate_that_is_too_low_or_too_high():
    def report(rate):
        run = train(ol.with_guarantee(optax.adam(rate)), linear_gradient, jnp.zeros(8), 3_000)[1]
        return ol.diagnostics(run.state)

    found = jax.vmap(report)(jnp.array([1e-7, 1e-2, 1e3]))
    np.testing.assert_allclose(found["base_share"], [1, 1, 0], atol=1e-2)
    np.testing.assert_allclose(found["leashed_share"][:2], [1, 0], atol=1e-2)


def test_a_bad_batch_drags_no_run_back():
    """The base clips it. It points straight back to the start, at any time and of any size."""
    tx = ol.with_guarantee(optax.chain(optax.clip(1.0), optax.adam(1.0)))

    def least_after(when, size):
        gradient = lambda t, w: jnp.where(t == when, size, jnp.tanh(w - 30 + noise(t, ())))  # noqa: E731
        iterates = ol.play(tx, gradient, start=0.0, steps=2_000).iterates
        return jnp.where(jnp.arange(2_000) > when, iterates, 30).min()

    whens, sizes = (x.ravel() for x in np.meshgrid([60, 1_500], [10, 1e3, 1e6, 1e30]))
    assert jax.vmap(least_after)(whens, sizes).min() > 25


def test_the_leash_follows_the_params_norm():
    start, base = 1e3 * noise(0, (100,)), optax.adam(50.0)
    gradient = lambda t, w: w - 2 * start  # noqa: E731
    alone, held, short = (
        ol.play(tx, gradient, start=start, steps=100).params
        for tx in (base, ol.with_guarantee(base), ol.with_guarantee(base, k=100.0))
    )
    assert_close(held, alone, 0.1)
    assert jnp.linalg.norm(short - start) == pytest.approx(1e3, 1e-3)


@pytest.mark.slow
def test_a_base_keeps_its_master_weights_however_it_is_wrapped():
    start, base = jnp.ones(64, jnp.bfloat16), optax.chain(optax.clip(9.0), ol.leashed_adam())
    gradient = lambda t, w: w - 1.5 + noise(t, (64,)).astype(w.dtype)  # noqa: E731
    alone, tx = ol.play(base, gradient, start=start, steps=50).params, ol.with_guarantee(base)
    for each in (tx, ol.track_regret(ol.with_averaging(tx))):
        assert (ol.play(each, gradient, start=start, steps=50).params == alone).all()


def test_keywords_reach_the_base():
    tx = ol.with_guarantee(optax.polyak_sgd())
    updates, _ = tx.update(jnp.float32(2), tx.init(1.0), 1.0, value=1.0)
    assert updates == pytest.approx(-0.5)


@pytest.mark.slow
def test_skipped_steps_count_towards_the_bases_total():
    gradient = lambda t, w: jnp.where(t % 9 == 4, jnp.nan, linear_gradient(t, w))  # noqa: E731
    found, run = train(
        ol.with_guarantee(ol.leashed_adam(total_steps=100)), gradient, 0 * WEIGHTS, 100
    )
    assert_close(run.params, found, 1e-6)
    assert ol.diagnostics(run.state)["skipped_steps"] == 11


@pytest.mark.slow
def test_a_bases_average_goes_on_when_leashed_takes_over():
    tx = ol.with_guarantee(ol.tune_scale(optax.set_to_zero()))
    found, run = train(tx, linear_gradient, jnp.zeros(8), 10_000)
    late = jnp.linalg.norm(run.iterates[-1_000:] - WEIGHTS, axis=1)
    assert jnp.linalg.norm(found - WEIGHTS) < late.mean() / 2


def test_what_a_base_has_tracked_is_no_certificate_of_the_run():
    run = ol.play(ol.with_guarantee(ol.track_regret(ol.leashed())), jnp.ones(3))
    with pytest.raises(ValueError, match="This run was not tracked"):
        ol.certificate(run.state, radius=1.0)


@pytest.mark.parametrize("base", GOOD[:2])
def test_upgrade_passes_its_state_through(base):
    tx = ol.track_regret(ol.with_guarantee(base))
    run = ol.play(tx, linear_gradient, start=jnp.zeros(8), steps=5)
    saved = serialization.msgpack_restore(serialization.to_bytes(run.state))
    assert_identical(ol.upgrade(saved, tx, run.params), run.state)


@pytest.mark.slow
def test_a_partition_with_hyperparameters_that_half_precision_would_round():
    adam = optax.inject_hyperparams(optax.adam)(0.1)  # in bfloat16, its b2 is 1
    base = optax.partition({0: ol.leashed_adam(), 1: ol.leashed_adam(), 2: adam}, [0, 1, 2])
    gradient = lambda t, params: [w - 3 for w in params]  # noqa: E731
    found, run = train(ol.with_guarantee(base), gradient, [jnp.ones((), jnp.bfloat16)] * 3, 100)
    assert_close(np.array(found, float), 3, 0.1)
    assert ol.diagnostics(run.state)["leashed_share"] < 1e-3
