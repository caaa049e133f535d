"""`eval_params` averages the params that training visited, whatever else touched them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol

TARGET = jax.random.normal(jax.random.key(0), (50,))
AVERAGING = {
    "leashed_adam": ol.leashed_adam(),
    "tune_scale": ol.tune_scale(optax.sgd(1.0), interpolation=0.5),
    "with_averaging": ol.with_averaging(optax.sgd(0.05), power=8),
    "leashed_cocob": ol.leashed_cocob(),
    "online_to_batch": ol.online_to_batch(ol.leash(ol.tanh_betting(alpha=10.0)), power=0.5),
}
every_average = pytest.mark.parametrize("tx", AVERAGING.values(), ids=AVERAGING)
# The other two keep their averages with the same code as two of these.
KINDS = ("leashed_adam", "with_averaging", "leashed_cocob")
every_kind = pytest.mark.parametrize("tx", [AVERAGING[name] for name in KINDS], ids=KINDS)


def train(tx, steps=2_000, *, noise=0.3, touch=lambda t, w: w, target=TARGET, start=None):
    """Minimises |w - target|^2 / 2. Returns the params, the state and the params visited."""

    def step(carry, inputs):
        (params, state), (t, draw) = carry, inputs
        grads = params - target + noise * draw
        updates, state = tx.update(grads.astype(params.dtype), state, params)
        return (touch(t, optax.apply_updates(params, updates)), state), params.astype(float)

    start = jnp.ones_like(target) if start is None else start
    inputs = np.arange(steps), np.random.default_rng(0).normal(size=(steps, *target.shape))
    (params, state), visited = jax.lax.scan(step, (start, tx.init(start)), inputs)
    return params, state, visited


def errors(params, state, _, target=TARGET):
    """At the average, and at the params."""
    points = ol.eval_params(state, params), params
    return [float(jnp.sqrt(jnp.mean((point - target) ** 2))) for point in points]


@pytest.mark.optimised
@every_kind
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_frozen_leaves_come_back_unchanged(tx, dtype):
    tx = optax.chain(tx, optax.freeze([True, False]))
    start = [jnp.array([0.0, 1.0, -2.0, 0.3], dtype), jnp.ones(50, dtype)]

    def gradient(t, params):
        noise = 0.3 * jax.random.normal(jax.random.key(t), (50,))
        return [jnp.array([1, -1, -1, 1], dtype), (params[1] - TARGET + noise).astype(dtype)]

    run = ol.play(tx, gradient, start=start, steps=2_000)
    frozen, trained = ol.eval_params(run.state, run.params)
    np.testing.assert_array_equal(frozen, start[0])
    assert jnp.linalg.norm(trained - TARGET) < jnp.linalg.norm(run.params[1] - TARGET)


CONSTRAINTS = {
    "orthant": optax.projections.projection_non_negative,
    "norm cap": optax.projections.projection_l2_ball,
}


@pytest.mark.slow
@every_average
@pytest.mark.parametrize("project", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_the_average_of_projected_params_is_the_constrained_minimum(tx, project):
    ended = train(tx, noise=0.0, touch=lambda t, w: project(w))
    average = ol.eval_params(ended[1], ended[0])
    np.testing.assert_allclose(project(average), average, atol=1e-6)
    if project is CONSTRAINTS["norm cap"] and tx is AVERAGING["leashed_cocob"]:
        # Its params settle, though not quite at the minimum.
        assert jnp.linalg.norm(ended[2][-200:] - average, axis=1).max() < 0.1
        assert errors(*ended, project(TARGET))[0] < 0.1
        return
    if project is CONSTRAINTS["norm cap"] and tx is AVERAGING["online_to_batch"]:
        # A bettor runs off behind a curved wall: only `constrain` can tell it of one.
        at_average, _ = errors(*ended, project(TARGET))
        # The params jitter chaotically, so one step of theirs would leave this to rounding.
        at_params = jnp.sqrt(jnp.mean((ended[2][-200:] - project(TARGET)) ** 2, axis=1)).mean()
        assert at_average < 0.95 * at_params
        return
    # Adam's scaling does not commute with a projection onto the ball, so its fixed point differs.
    is_exact = project is CONSTRAINTS["orthant"] or tx is not AVERAGING["leashed_adam"]
    np.testing.assert_allclose(average, project(TARGET) if is_exact else ended[0], atol=0.01)


STAGES = {
    "a tenth": optax.scale(0.1),
    "twice": optax.scale(2.0),
    "ten times": optax.scale(10.0),
    "one half ten times": optax.stateless(lambda updates, _: updates.at[:25].multiply(10)),
    "warm-up and decay": optax.scale_by_schedule(
        optax.warmup_cosine_decay_schedule(0, 1, 99, 2400)
    ),
    "non-negative": optax.keep_params_nonnegative(),
}


@pytest.mark.slow
@every_average
@pytest.mark.parametrize("stage", STAGES)
def test_after_a_later_stage_the_average_is_as_good_as_the_params(tx, stage):
    target = jnp.maximum(TARGET, 0) if stage == "non-negative" else TARGET
    at_average, at_params = errors(*train(optax.chain(tx, STAGES[stage])), target)
    # A stage that lengthens the steps shortens the average, and a decay leaves it little to do.
    assert at_average < 1.1 * at_params < 0.25


def test_a_stage_that_damps_leaves_the_average_its_length_even_in_one_dimension():
    tx = optax.chain(AVERAGING["leashed_adam"], optax.scale(0.5))

    def both_errors(target):
        params, state, _ = train(tx, 20_000, noise=1.0, target=target)
        return jnp.abs(jnp.array([ol.eval_params(state, params), params]) - target)

    at_average, at_params = jax.vmap(both_errors)(TARGET).mean(0)
    assert at_average < 0.6 * at_params


@every_average
def test_params_replaced_in_mid_run_are_not_carried_further(tx):
    ended = train(tx, touch=lambda t, w: jnp.where(t == 800, w + 1, w))
    assert jnp.abs(ended[2][800:] - TARGET).max() < 1.5
    at_average, at_params = errors(*ended)
    assert at_average <= at_params < 0.1


@pytest.mark.parametrize("interpolation", [0.0, 0.8])
def test_the_point_that_a_jump_ends_on_is_soon_outweighed(interpolation):
    tx = ol.tune_scale(optax.adam(1.0), interpolation=interpolation)
    at_average, at_params = errors(*train(tx, touch=lambda t, w: jnp.where(t == 1_500, w + 3, w)))
    assert at_average < at_params < 0.15


@every_average
def test_params_loaded_after_init_are_the_start(tx):
    state, loaded = tx.init(jnp.zeros(50)), TARGET + 7
    np.testing.assert_array_equal(ol.eval_params(state, loaded), loaded)
    updates, state = jax.jit(tx.update)(jnp.ones(50), state, loaded)
    np.testing.assert_array_equal(ol.eval_params(state, loaded + updates), loaded)
    assert jnp.abs(updates).max() < 0.1


@pytest.mark.optimised
@every_average
def test_bfloat16_params_average_as_well_as_float32_ones(tx):
    wide, half = (
        errors(*train(tx, 100_000, noise=1.0, start=jnp.ones(50, dtype)))[0]
        for dtype in (jnp.float32, jnp.bfloat16)
    )
    assert half < 1.3 * wide < 0.015


@pytest.mark.parametrize(("offset", "dtype"), [(1e4, jnp.float32), (30.0, jnp.bfloat16)])
def test_training_starts_where_the_first_steps_round_to_nothing(offset, dtype):
    start, target = jnp.full(50, offset, dtype), TARGET + offset
    ended = train(AVERAGING["leashed_adam"], 500, noise=0.0, target=target, start=start)
    assert errors(*ended, target)[0] < 0.06


def test_params_that_never_move_do_not_inflate_the_step_size():
    state = train(optax.chain(ol.leashed_adam(k=0.01), optax.set_to_zero()))[1]
    assert ol.diagnostics(state)["step_size"] < 0.015


@pytest.mark.optimised
@every_average
def test_late_steps_still_count(tx):
    """Each of these moves of the average is a tenth of the spacing of its floats, or less."""

    def age(path, leaf):
        return jnp.full_like(leaf, 10**7) if path[-1].name == "steps" else leaf

    def step(state, _):
        state = tx.update(jnp.zeros(()), state, jnp.float32(3.01))[1]
        return state, ol.eval_params(state, jnp.float32(3.01))

    state = jax.tree.map_with_path(age, tx.init(jnp.float32(3.0)))
    if tx is AVERAGING["online_to_batch"]:
        total = state.inner.total_weight._replace(value=jnp.float32(10**7 / 1.5))
        state = optax.tree.set(state, total_weight=total)
    if optax.tree.get(state, "max_gap") is not None:
        state = optax.tree.set(state, max_gap=jnp.float32(1))
    rate = dict(zip(AVERAGING.values(), [8, 8, 9, 2 / 0.15, 15], strict=True))[tx]
    moved = jax.lax.scan(step, state, length=100_000)[1][-1] - 3
    assert moved == pytest.approx(0.01 * (1 - 1.01**-rate), rel=0.03)


@every_average
def test_an_infinite_param_is_left_alone(tx):
    start = jnp.array([-jnp.inf, 0.0, 0.0])
    gradient = lambda t, w: jax.nn.softmax(w) - jnp.array([0.0, 0.25, 0.75])  # noqa: E731
    run = ol.play(tx, gradient, start=start, steps=1_000)
    found = jax.nn.softmax(ol.eval_params(run.state, run.params))
    np.testing.assert_allclose(found, [0, 0.25, 0.75], atol=0.01)


@pytest.mark.slow
@every_kind
def test_stacked_seeds_need_no_vmap(tx):
    params, state, _ = jax.vmap(lambda target: train(tx, 50, target=target))(TARGET.reshape(5, 10))
    chex.assert_trees_all_equal(
        ol.eval_params(state, params), jax.vmap(ol.eval_params)(state, params)
    )


@pytest.mark.slow
@every_kind
def test_flattened_params_get_their_shapes_back(tx):
    def average(tx):
        start = {"w": jnp.ones((2, 3)), "b": jnp.full((), 2.0)}
        run = ol.play(tx, lambda t, params: params, start=start, steps=15)
        return ol.eval_params(run.state, run.params)

    chex.assert_trees_all_close(average(optax.flatten(tx)), average(tx), rtol=1e-4)


def test_an_average_inside_a_factor_is_not_taken_for_that_of_the_params():
    tx = ol.dimension_free(ol.leash(ol.coin_betting()), ol.with_averaging(ol.unit_ball()))
    params, state, _ = train(tx, 20)
    np.testing.assert_array_equal(ol.eval_params(state, params), params)


def hiding_params(tx, when=lambda t: True):
    def update(grads, state, params):
        t, inner = state
        updates, inner = jax.lax.cond(
            when(t), lambda: tx.update(grads, inner), lambda: tx.update(grads, inner, params)
        )
        return updates, (t + 1, inner)

    return optax.GradientTransformation(lambda params: (0, tx.init(params)), update)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("when", [lambda t: True, lambda t: t % 7 > 2], ids=["never", "sometimes"])
def test_with_averaging_need_not_be_given_the_params(when, dtype):
    tx = hiding_params(ol.with_averaging(optax.sgd(0.05)), when)
    params, state, visited = train(tx, 300, start=jnp.ones(50, dtype))
    found, expected = ol.eval_params(state, params), visited.mean(0)
    np.testing.assert_allclose(found.astype(float), expected, rtol=jnp.finfo(dtype).eps, atol=1e-5)


def test_a_leaf_that_strayed_unseen_is_returned_as_it_is_with_a_warning():
    tx = optax.chain(hiding_params(ol.with_averaging(optax.sgd(1.0))), optax.freeze([True, False]))
    run = ol.play(tx, [-jnp.ones(5)] * 2)
    with pytest.warns(UserWarning, match=r"`params\[0\]` is not where the updates led"):
        assert ol.eval_params(run.state, run.params) == [0, 2]
    assert jax.jit(ol.eval_params)(run.state, run.params) == [0, 2]


@pytest.mark.parametrize(
    "build", [ol.leashed_adam, lambda **options: ol.tune_scale(optax.adam(1.0), **options)]
)
def test_the_params_end_as_the_result_and_it_is_safe_to_run_on(build):
    at_average, at_params = errors(*train(build()))
    params, state, visited = train(build(total_steps=2_000), 6_000)
    path = jnp.sqrt(jnp.mean((visited - TARGET) ** 2, 1))
    assert path[2_000] < 1.001 * at_average < 0.9 * at_params
    assert path[2_000:].max() < 1.05 * path[2_000]
    assert path[-1] < 0.95 * path[2_000]
    np.testing.assert_allclose(ol.eval_params(state, params), params, atol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        ol.leashed_cocob,
        lambda **options: ol.online_to_batch(ol.leashed(), interpolation=1.0, **options),
    ],
)
def test_a_conversion_ends_on_its_average_and_goes_on_improving(build):
    params, state, _ = train(build())
    visited = train(build(total_steps=2_000), 6_000)[2]
    np.testing.assert_allclose(visited[2_000], ol.eval_params(state, params), atol=1e-4)
    path = jnp.sqrt(jnp.mean((visited - TARGET) ** 2, 1))
    assert path[2_000:].max() < 1.05 * path[2_000]
    assert path[-1] < 0.95 * path[2_000]


def test_it_is_safe_to_run_on_after_something_moves_the_params_off_the_average():
    touch = lambda t, w: jnp.where(t == 1_999, w + 1e-3, w)  # noqa: E731
    visited = train(ol.leashed_adam(total_steps=2_000), 2_500, touch=touch)[2]
    path = jnp.sqrt(jnp.mean((visited - TARGET) ** 2, 1))
    assert path[2_000:].max() < 1.05 * path[2_000]


@pytest.mark.parametrize("total", [1, 30, 300])
def test_total_steps_counts_skipped_steps_and_ends_exactly(total):
    grads = jax.random.normal(jax.random.key(0), (total, 3)).at[1:2].set(jnp.nan) + 1
    run = ol.play(ol.leashed_adam(total_steps=total, initial_wealth=0.01), grads)
    np.testing.assert_allclose(run.params, ol.eval_params(run.state, run.params), atol=1e-6)


def test_a_freeze_long_past_does_not_excuse_a_jump():
    params, state, _ = train(
        ol.leashed_adam(), 6_000, touch=lambda t, w: jnp.where(t < 2_000, w.at[:40].set(1), w)
    )
    gap = jnp.sum((params - ol.eval_params(state, params)) ** 2)
    assert state.inner.window.max_gap == pytest.approx(float(gap), rel=0.01)


def test_a_jump_does_not_numb_the_bettor():
    def step_size(jump):
        touch = lambda t, w: jnp.where(t == 10, w + jump, w)  # noqa: E731
        return ol.diagnostics(train(ol.leashed_adam(), 200, touch=touch)[1])["step_size"]

    assert step_size(0.5) > 0.5 * step_size(0.0)


def test_the_average_never_rounds_past_a_bound_at_a_power_of_two():
    tx, above = ol.with_averaging(optax.sgd(1.0)), jnp.float32(1 + 2**-20)
    state = tx.init(jnp.float32(1))
    state = state._replace(inner=state.inner._replace(steps=jnp.int32(10**6)))

    def step(state, _):
        return tx.update(0.0, state, above)[1], ol.eval_params(state, above)

    assert jax.lax.scan(step, state, length=50)[1].min() == 1


def test_a_leaf_that_was_only_damped_unseen_has_strayed_until_the_params_are_seen():
    tx = optax.chain(ol.with_averaging(optax.sgd(1.0)), optax.scale(0.9))
    updates, state = tx.update(-1.0, tx.init(0.0))
    assert jax.jit(ol.eval_params)(state, updates) == updates
    more, state = tx.update(-1.0, state, updates)
    assert ol.eval_params(state, updates + more) == pytest.approx(0.45)


def test_updates_to_half_precision_params_end_on_their_floats():
    """A later stage would otherwise scale the digits that are being held back."""
    tx, params = ol.leashed_adam(initial_wealth=1e-3), jnp.ones(2, jnp.bfloat16)
    updates, state = jax.jit(tx.update)(jnp.ones(2), tx.init(params), params)
    assert not updates.any() and jnp.all(state.inner.mean.imag < 1)


def test_each_group_of_a_partition_gets_its_own_average():
    groups = {"a": ol.with_averaging(optax.sgd(1.0)), "b": ol.with_averaging(optax.sgd(2.0))}
    tx = optax.partition(groups | {"c": optax.sgd(1.0)}, {name: name for name in "abc"})
    run = ol.play(tx, dict.fromkeys("abc", -jnp.ones(3)))
    assert ol.eval_params(run.state, run.params) == pytest.approx({"a": 1, "b": 2, "c": 3})


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("build", [ol.leashed_cocob, ol.leashed_adam])
def test_the_params_end_as_the_average_even_if_the_last_step_is_skipped(build, dtype):
    def gradient(t, w):
        noise = jax.random.normal(jax.random.key(t), (50,))
        return jnp.where(t == 199, jnp.nan, w - TARGET + noise).astype(dtype)

    run = ol.play(build(total_steps=200), gradient, start=jnp.ones(50, dtype), steps=200)
    average = ol.eval_params(run.state, run.params)
    assert jnp.abs(run.iterates[-1] - average).max() > 0.02
    chex.assert_trees_all_close(run.params, average, atol=float(jnp.finfo(dtype).eps))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("steps", [1, 20, 300])
@pytest.mark.parametrize("name", ["leashed_cocob", "online_to_batch", "leashed_adam"])
def test_weights_loaded_beside_a_state_that_has_run_come_back_as_they_are(name, steps, dtype):
    params, state, _ = train(AVERAGING[name], steps, start=jnp.ones(50, dtype))
    loaded = (2 * TARGET).astype(dtype)
    np.testing.assert_array_equal(jax.jit(ol.eval_params)(state, loaded), loaded)
    average = state.inner.average_params().astype(dtype)
    np.testing.assert_array_equal(ol.eval_params(state, params), average)
