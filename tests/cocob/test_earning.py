"""The wealth starts too small to harm a model, and grows as far as the problem needs."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.problems import (
    WEIGHTS,
    curve_gradient,
    curve_loss,
    fine_tuning_error,
    held_out,
    layers,
    linear_gradient,
    lora_error,
    noise,
    resume,
    train,
)

pytestmark = pytest.mark.long

TX = ol.leashed_cocob()


def test_fine_tuning_under_heavy_noise_does_no_harm():
    assert fine_tuning_error(TX) < 0.9


@pytest.mark.parametrize(("unit", "width"), [(1e-3, 16), (1e3, 16), (1.0, 256)])
def test_other_units_and_widths_need_only_a_leash_that_reaches(unit, width):
    def final_loss(unit, width):
        def gradient(t, params):
            return jax.grad(lambda p: curve_loss(optax.tree.scale(1 / unit, p), t))(params)

        tx = ol.leashed_cocob(k=100 * max(unit, 1))
        found, _ = train(tx, gradient, layers(2, width, width, 1, unit=unit), 1_500)
        return held_out(optax.tree.scale(1 / unit, found))

    assert final_loss(unit, width) < 2 * final_loss(1.0, 16) < 0.03


def median_gradient(t, w):
    return jnp.sign(w - 200_000 - 1_000 * noise(t, (16,))).mean()


def test_a_solution_beyond_the_leash_takes_longer_or_a_larger_k():
    held, run = train(TX, median_gradient, 0.0, 5_000)
    assert held == pytest.approx(100 * 5_000**0.5, rel=0.01)
    assert ol.diagnostics(run.state)["leash_binds"] == 1
    found, _ = train(ol.leashed_cocob(k=1e4), median_gradient, 0.0, 5_000)
    assert found == pytest.approx(200_000, rel=1e-3)


def test_params_may_start_far_from_zero():
    found, _ = train(TX, lambda t, w: linear_gradient(t, w - 1e4), jnp.full(8, 1e4), 1_000)
    assert jnp.abs(found - 1e4 - WEIGHTS).max() < 0.15


@pytest.mark.parametrize("size", [1, 10])
def test_heavy_noise_does_not_make_it_run_away(size):
    def error(seed):
        def gradient(t, w):
            return w - 1 + 10 * jax.random.t(jax.random.fold_in(seed, t), 3, (size,))

        return jnp.abs(train(TX, gradient, jnp.zeros(size), 3_000)[0] - 1).max()

    assert jax.vmap(error)(jax.random.split(jax.random.key(1), 100)).max() < 2.5


LIMITS = {
    "initial_wealth": (lambda t, w: noise(t, w.shape), 30),
    "growth": (lambda t, w: w - 3, 8),
    "winnings": (lambda t, w: w - 0.001 + 0.001 * noise(t, w.shape), 100),
    "noise": (lambda t, w: w - 3 + noise(t, w.shape), 300),
    "leash": (lambda t, w: w - 1e9, 300),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_diagnostics_name_what_limits_the_step(limit):
    gradient, steps = LIMITS[limit]
    report = ol.diagnostics(train(TX, gradient, jnp.zeros(10_000), steps)[1].state)
    assert [key for key in report if "limited" in key and report[key]] == [f"limited_by_{limit}"]
    assert (report["leash_binds"] == 1) == (limit == "leash")


def test_the_step_size_is_the_rate_at_which_adam_moves_as_far():
    def gradient(t, w):
        return noise(t, w.shape)

    def distance(tx):
        run = ol.play(tx, gradient, start=jnp.zeros(2_000), steps=300)
        return jnp.linalg.norm(run.params), run.state

    ours, state = distance(ol.leashed_cocob(initial_wealth=5.0))
    adams, _ = distance(optax.adam(ol.diagnostics(state)["step_size"]))
    assert 0.4 < ours / adams < 2.5


def test_a_wealth_that_is_given_is_a_floor():
    given = ol.leashed_cocob(initial_wealth=3.0)
    idle = ol.play(given, jnp.zeros(50))
    far = train(given, median_gradient, 0.0, 50)[1]
    assert ol.diagnostics(idle.state)["wealth"] == 3 < ol.diagnostics(far.state)["wealth"]


@pytest.mark.parametrize("schedule", [0.1, lambda step: jnp.where(step < 1_000, 1, 0.1)])
def test_a_schedule_shortens_the_steps_of_a_run_under_way(schedule):
    run = train(TX, linear_gradient, jnp.zeros(8), 1_000)[1]

    def jitter(tx):
        *end, visited = resume(tx, linear_gradient, run.params, run.state, range(1_000, 4_000))
        assert jnp.abs(ol.eval_params(*end[::-1]) - WEIGHTS).max() < 0.05
        return jnp.abs(jnp.diff(visited[-1_000:], axis=0)).mean()

    assert jitter(ol.leashed_cocob(schedule=schedule)) < 0.2 * jitter(TX)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("wall", ["freeze", "clamp"])
def test_bettors_that_cannot_move_neither_enrich_nor_starve_the_others(wall, dtype):
    def gradient(t, params):
        own = linear_gradient(t, params[0].astype(float))
        return optax.tree.cast([own, *(1 + noise(t, p.shape, 2) for p in params[1:])], dtype)

    stages = {
        "freeze": optax.freeze([False, True]),
        "clamp": optax.masked(optax.keep_params_nonnegative(), [False, True]),
    }
    start = [jnp.zeros(8, dtype), jnp.full(1_000, 0.02, dtype)]
    alone = train(TX, gradient, start[:1], 1_000)[1]
    found, run = train(optax.chain(TX, stages[wall]), gradient, start, 1_000)
    share = ol.diagnostics(run.state)["wealth"] / ol.diagnostics(alone.state)["wealth"]
    assert 0.2 < share < 5 and jnp.abs(found[0] - WEIGHTS).max() < 0.15


@pytest.mark.parametrize("size", [3, 50])
def test_params_put_back_on_a_sphere_settle_at_their_average(size):
    def onto_sphere(updates, params):
        return (params + updates) / jnp.linalg.norm(params + updates) - params

    def spread(seed):
        tx, target = optax.chain(TX, optax.stateless(onto_sphere)), 3 * noise(seed, (size,))
        found, run = train(tx, lambda t, w: w - target, jnp.ones(size) / size**0.5, 3_000)
        return jnp.linalg.norm(run.iterates[-500:] - found, axis=1).max()

    assert jax.vmap(spread)(jnp.arange(3)).max() < 0.1


@pytest.mark.parametrize("boost", [1.0, 16.0])
def test_an_adapter_learns_even_if_a_later_stage_lengthens_one_factors_steps(boost):
    assert lora_error(TX, boost) < 0.25


def test_a_run_that_has_ended_goes_on_as_one_run_under_a_later_end():
    start, longer = layers(2, 32, 1), ol.leashed_cocob(total_steps=3_000)
    short = train(ol.leashed_cocob(total_steps=300), curve_gradient, start, 300)[1]
    params, state, _ = resume(longer, curve_gradient, short.params, short.state, range(300, 3_000))
    assert held_out(params) < 1.3 * held_out(train(longer, curve_gradient, start, 3_000)[0])
    assert held_out(params) == pytest.approx(float(held_out(ol.eval_params(state, params))))
