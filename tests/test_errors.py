"""Bad input fails early, and says why."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own

ONES = jnp.ones(2)


@pytest.mark.parametrize(
    ("factory", "name", "values"),
    [
        (ol.leashed, "k", [0, -1.0, jnp.inf, jnp.nan, jnp.array(-1.0)]),
        (ol.leashed, "p", [0, 1.5]),
        (ol.leashed, "initial_wealth", [0]),
        (ol.leashed, "alpha", [0]),
        (ol.leashed, "initial_hint", [0]),
        (ol.leashed, "restart_factor", [1.5]),
        (ol.leashed, "norm", [1, 2.5]),
        (partial(ol.leashed, granularity="coordinate"), "norm", [1]),
        (ol.leashed, "granularity", ["layer"]),
        (ol.unit_ball, "granularity", ["coordinate"]),
        (ol.coin_betting, "initial_hint", [-1]),
        (partial(ol.with_averaging, ol.leashed()), "power", [-1]),
        (partial(ol.tune_scale, optax.sgd(1.0)), "interpolation", [1]),
        (ol.tanh_betting, "alpha", [1]),
        (ol.tanh_betting, "initial_hint", [0]),
        (partial(ol.online_to_batch, ol.leashed()), "power", [-1]),
        (partial(ol.online_to_batch, ol.leashed()), "interpolation", [-0.1, 1.1]),
        (ol.leashed_cocob, "weight_decay", [-1]),
        (ol.leashed_cocob, "total_steps", [0]),
        (ol.leashed_cocob, "initial_wealth", [0]),
        (ol.leashed_cocob, "k", [0]),
        (ol.leashed_cocob, "alpha", [1]),
        (ol.leashed_cocob, "schedule", [-1, 2]),
        (ol.leashed_adam, "weight_decay", [-1]),
        (ol.leashed_adam, "schedule", [-1]),
        (ol.leashed_adam, "b1", [1]),
        (ol.leashed_adam, "b2", [0, 1]),
        (ol.leashed_adam, "k", [0]),
        (ol.leashed_adam, "initial_wealth", [0]),
        (ol.leashed_adam, "total_steps", [0, jnp.inf]),
        (ol.leashed_soap, "weight_decay", [-1]),
        (ol.leashed_soap, "max_side", [0]),
        (ol.leashed_soap, "period", [0]),
        *((build, "memory", [0, jnp.inf]) for build in (ol.leashed_cocob, ol.leashed_soap)),
        (partial(ol.with_fading, ol.leashed()), "memory", [0.5]),
        (ol.scale_by_soap, "b1", [1]),
        (ol.scale_by_soap, "b2", [0, 1]),
        (partial(ol.tune_scale, optax.sgd(1.0)), "reward", [0]),
    ],
)
def test_a_number_out_of_range(factory, name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"`{name}` must be"):
            factory(**{name: value})


@pytest.mark.parametrize("value", ["1", None, True, ONES, lambda step: 1.0])
def test_something_that_is_no_number(value):
    with pytest.raises(TypeError, match=r"`k` must be a number in \(0, inf\)"):
        ol.leashed(k=value)


def one_step(tx, *params):
    return tx.update(ONES, tx.init(ONES), *params)[1]


def tracked():
    return ol.track_regret(ol.leashed()).init(ONES)


def promise(tx, **facts):
    return ol.regret_bound(tx, 1.0, **{"steps": 1, "max_gradient": 1.0, **facts})


MISTAKES = {
    "must come from this optimizer's `init`": lambda: ol.leashed().update(ONES, {}),
    "must have the shapes": lambda: ol.leashed().update(ONES, ol.leashed().init(ONES[:1])),
    "Wrap it in `leash": lambda: one_step(ol.coin_betting()),
    r"unit_ball\)` needs hints": lambda: one_step(
        ol.dimension_free(ol.coin_betting(), ol.unit_ball())
    ),
    "The order is": lambda: ol.dimension_free(ol.unit_ball(), ol.coin_betting()),
    "must stay in the unit ball": lambda: ol.dimension_free(ol.coin_betting(), ol.leashed()),
    "wrap the leash": lambda: ol.leash(ol.unit_ball()),
    "to the reduction": lambda: ol.leash(ol.coin_betting(initial_hint=1.0)),
    "forget to call it": lambda: ol.leash(ol.coin_betting),
    "learning rate to tune": lambda: ol.tune_scale(ol.leashed()),
    "`momentum` must be True or False": lambda: ol.leashed_adam(momentum=0.9),
    "already keeps an average": lambda: ol.with_averaging(ol.leashed_adam()),
    "`leashed_cocob` already keeps": lambda: ol.online_to_batch(ol.leashed_cocob()),
    "Track the whole": lambda: ol.certificate(
        ol.online_to_batch(ol.remove_hints(ol.track_regret(ol.leashed()))).init(ONES), radius=1.0
    ),
    "`projection` must be a function": lambda: ol.bounded(1.0),
    "`projection` must keep the shapes": lambda: one_step(ol.bounded(jnp.sum), ONES),
    "`point` must be a function": lambda: ol.learner(optax.sgd(1.0), 0.0),
    "`dual_norm` must be a function": lambda: ol.remove_hints(ol.coin_betting(), dual_norm=1),
    "a bound only by itself": lambda: ol.track_regret(own.idle(ol.online_to_batch(ol.leashed()))),
    "Found no optax_leashed state": lambda: ol.diagnostics(optax.adam(1.0).init(ONES)),
    "Pass the optimizer's state": lambda: ol.eval_params(ONES, ol.leashed_adam().init(ONES)),
    "Found 2 optax_leashed": lambda: ol.diagnostics(
        optax.chain(ol.leashed(), ol.leashed()).init(ONES)
    ),
    "several averages": lambda: ol.eval_params([ol.leashed_adam().init(ONES)] * 2, ONES),
    r"expects `params\['w'\]`": lambda: ol.eval_params(ol.leashed_adam().init({"w": ONES}), ONES),
    "not tracked": lambda: ol.certificate(ol.leashed().init(ONES), radius=1.0),
    "either `radius=` or": lambda: ol.certificate(tracked()),
    "needs `params=`": lambda: ol.certificate(tracked(), comparator=ONES),
    "`radius` must be": lambda: ol.certificate(tracked(), radius=-1.0),
    "pass `first_gradient=`": lambda: promise(ol.leashed()),
    "needs `max_distance=`": lambda: promise(ol.bounded(jnp.abs), first_gradient=1.0),
    "`steps` must be": lambda: promise(ol.leashed(), first_gradient=1.0, steps=-1),
    "needs `start=` and `steps=`": lambda: ol.play(ol.leashed(), lambda t, w: w),
    "only 2 rounds": lambda: ol.play(ol.leashed(), ONES, steps=3),
    "one row a round": lambda: ol.play(ol.leashed(), [ONES, jnp.ones(3)]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


READY_MADE = {
    "leashed": ol.leashed,
    "leashed_cocob": ol.leashed_cocob,
    "leashed_adam": ol.leashed_adam,
    "leashed_soap": ol.leashed_soap,
    "bounded": partial(ol.bounded, jnp.abs),
    "tune_scale": partial(ol.tune_scale, optax.adam(1.0)),
}


@pytest.mark.parametrize("name", READY_MADE)
def test_there_is_no_learning_rate(name):
    for args, options in (((1e-3,), {}), ((), {"learning_rate": 1e-3}), ((), {"lr": 1e-3})):
        with pytest.raises(TypeError, match=f"`{name}` has no learning rate.*its schedule out"):
            READY_MADE[name](*args, **options)


@pytest.mark.parametrize("name", ["leashed_adam", "leashed_soap", "leashed_cocob", "tune_scale"])
def test_a_schedule_that_is_a_learning_rate_is_refused(name):
    for rate in (optax.warmup_cosine_decay_schedule(0, 1e-3, 75, 1_500), 3e-4, lambda t: 0.01):
        with pytest.raises(ValueError, match=r"`schedule` peaks at .* divide it by its peak"):
            READY_MADE[name](schedule=rate)


def test_a_schedule_that_is_a_factor_passes_however_it_is_given():
    slow = optax.linear_schedule(1e-4, 1, 10**6)

    def moved(tx):
        return ol.play(tx, -jnp.ones(3)).params

    assert moved(ol.leashed_adam(schedule=0.0)) == 0 < moved(ol.leashed_adam(schedule=slow))
    assert jax.jit(lambda: moved(ol.leashed_adam(schedule=slow)))() > 0
    assert jax.jit(lambda peak: moved(ol.leashed_adam(schedule=lambda t: peak)))(1.0) > 0
    assert moved(optax.inject_hyperparams(ol.leashed_adam)(schedule=slow)) > 0


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("name", [name for name in READY_MADE if name != "leashed"])
def test_missing_params_are_not_blamed_on_an_inner_part(name, dtype):
    tx, ones = READY_MADE[name](), ONES.astype(dtype)
    with pytest.raises(ValueError, match=r"^This optimizer reads the params: call `update\("):
        tx.update(ones, tx.init(ones))


@pytest.mark.parametrize(("name", "other"), list(itertools.permutations(READY_MADE, 2)))
def test_the_state_of_another_optimizer(name, other):
    with pytest.raises(TypeError, match="is another optimizer's"):
        READY_MADE[name]().update(ONES, READY_MADE[other]().init(ONES), ONES)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("factory", [ol.leashed_adam, ol.leashed_cocob, ol.leashed_soap])
def test_an_injected_float_count_of_steps_runs_in_half_precision(factory, dtype):
    tx = optax.inject_hyperparams(factory)(total_steps=1e4)
    run = ol.play(tx, lambda t, w: w - 3, start=ONES.astype(dtype), steps=300)
    assert jnp.abs(ol.eval_params(run.state, run.params) - 3).max() < 0.1
