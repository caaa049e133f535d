"""What a tracked run records, and when its proof is void."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import optax_leashed as ol
from tests.contract.subjects import box, gradients, rows, start
from tests.guarantee.test_bounds import PROVEN, STEPS, STREAMS, play_stream
from tests.test_evaluate import hiding_params


@pytest.mark.parametrize("name", PROVEN)
def test_certificate_reports_the_true_regret(name, x64):
    run = play_stream(ol.track_regret(PROVEN[name][0]), *STREAMS["random"], 3.0)
    comparator = [jnp.array([0.3, -0.2]), jnp.array([0.4])]
    regret, bound, excess = jax.jit(ol.certificate)(
        run.state, comparator=comparator, params=run.params
    )
    expected = np.sum(np.hstack(run.gradients) * (np.hstack(run.iterates) - np.hstack(comparator)))
    assert regret == pytest.approx(expected, rel=1e-9)
    assert excess == pytest.approx(expected / STEPS, rel=1e-9)
    assert regret <= bound


def test_excess_loss_bounds_the_average_on_a_convex_problem():
    target = jnp.array([4.0, -3.0])

    def loss(w):
        return jnp.abs(w - target).sum()

    tx = optax.chain(optax.scale(1.0), ol.track_regret(ol.with_averaging(ol.leashed())))
    run = ol.play(tx, lambda t, w: jax.grad(loss)(w), start=jnp.ones(2), steps=8_000)
    excess = ol.certificate(run.state, radius=5.0).excess_loss
    assert loss(ol.eval_params(run.state, run.params)) <= excess < 0.5


def test_tracking_changes_no_update():
    grads = jnp.asarray(STREAMS["growing"][0])
    tracked, plain = (ol.play(tx, grads) for tx in (ol.track_regret(ol.leashed()), ol.leashed()))
    np.testing.assert_allclose(tracked.iterates, plain.iterates, atol=1e-5)


def test_a_run_too_lucky_for_float32_is_promised_nothing():
    tx = ol.track_regret(ol.remove_hints(ol.coin_betting()))
    grads = jax.random.normal(jax.random.key(0), (32, 2_000)) - jnp.linspace(0, 2, 32)[:, None]
    regret, bound, _ = jax.vmap(lambda g: ol.certificate(ol.play(tx, g).state, radius=1.0))(grads)
    assert jnp.all(regret <= bound)
    assert jnp.isfinite(bound[0]) and bound[-1] == regret[-1] == jnp.inf


@pytest.mark.parametrize("grads", [[2.0, 1.0, 1.0], [1.0, -2.0, 1.0]], ids=["first", "later"])
def test_a_gradient_beyond_its_hint_voids_the_bound(grads):
    def bound(hint):
        run = ol.play(ol.track_regret(ol.coin_betting()), jnp.array(grads), next_hints=hint)
        return ol.certificate(run.state, radius=1.0).bound

    assert bound(2.0) < bound(1.0) == jnp.inf


def test_a_changed_hyperparameter_voids_the_bound():
    def bound(later):
        tx = optax.inject_hyperparams(lambda k: ol.track_regret(ol.leashed(k=k)))
        run = ol.play(tx(lambda t: jnp.where(t == 2, later, 1.0)), -jnp.ones(5))
        return ol.certificate(run.state, radius=1.0).bound

    assert bound(1.0) < bound(50.0) == jnp.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["leashed", "restarts", "remove_hints", "unit_ball", "curvature"])
def test_the_certificate_of_an_idle_run_is_0_and_makes_no_nan(name):
    def idle(grads):
        state = ol.play(ol.track_regret(PROVEN[name][0]), grads).state
        return [ol.certificate(state, radius=radius) for radius in (0.0, 1.0)]

    error, found = jax.jit(checkify.checkify(idle, checkify.nan_checks))(jnp.zeros((2, 3)))
    assert error.get() is None
    np.testing.assert_array_equal(found, 0)


def test_before_the_first_bet_the_bound_is_that_of_standing_still():
    tx = ol.dimension_free(ol.leash(ol.coin_betting()), ol.unit_ball(), as_printed=True)
    state = ol.play(ol.track_regret(tx), jnp.array([[3.0, 4.0]])).state
    assert ol.certificate(state, radius=2.0)[:2] == (10, 10)


@pytest.mark.parametrize("granularity", ["leaf", "coordinate"])
def test_a_ledger_over_inner_blocks_is_the_same_across_devices(granularity):
    tx = ol.track_regret(ol.constrain(ol.leashed(k=0.1, granularity=granularity), box))
    grads, specs = rows(gradients(), slice(2)), (jax.P("x"), jax.P(None, "x"))

    def ledger(params, grads, axis_name=None):
        state = tx.init(params)
        for t in range(2):
            state = tx.update(rows(grads, t), state, params, axis_name=axis_name)[1]
        return state.inner.ledger.first_hint, state.inner.ledger.reach

    mesh = jax.make_mesh((8,), ("x",), (jax.sharding.AxisType.Auto,))
    spread = jax.shard_map(
        partial(ledger, axis_name="x"), mesh=mesh, in_specs=specs, out_specs=jax.P()
    )
    found = jax.device_get(jax.jit(spread)(start(), grads))
    chex.assert_trees_all_close(found, jax.jit(ledger)(start(), grads), rtol=1e-5)
    assert min(found) > 0


AVERAGED = {
    "tracked outside": ol.track_regret(ol.with_averaging(ol.leashed())),
    "tracked inside": ol.with_averaging(ol.track_regret(ol.leashed())),
    "bounded": ol.track_regret(ol.with_averaging(ol.bounded(jnp.abs))),
}


@pytest.mark.long
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", [*AVERAGED, "without the params"])
def test_rounding_far_from_zero_never_takes_the_excess_loss_under_the_truth(name, order, dtype):
    tx = AVERAGED.get(name) or hiding_params(AVERAGED["tracked outside"])

    def one_run(start, target):
        def step(carry, _):
            gap = carry[0].astype(jnp.float32) - target
            gradient = jnp.sign(gap) if order == 1 else gap
            updates, state = tx.update(gradient.astype(dtype), carry[1], carry[0])
            params = optax.apply_updates(carry[0], updates)
            found = ol.certificate(state, comparator=target, params=params)
            return (params, state), (*found, ol.eval_params(state, params).astype(jnp.float32))

        return jax.lax.scan(step, (start, tx.init(start)), length=3_000)[1]

    starts, aways = np.meshgrid([1, 30, 1e3, 1e4, 3e4, 1e6], [-0.7, 0.001, 0.01, 0.1, 3, 5e4])
    starts = jnp.asarray(starts.ravel(), dtype)
    targets = starts.astype(jnp.float32) + np.float32(aways.ravel())
    regret, bound, excess, average = jax.device_get(jax.jit(jax.vmap(one_run))(starts, targets))
    truth = np.abs(np.float64(average) - np.float64(targets)[:, None]) ** order / order
    assert np.all(truth <= excess) and np.all(regret <= bound) and np.all(bound < np.inf)
