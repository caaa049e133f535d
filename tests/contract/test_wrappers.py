"""Optax's and Flax's wrappers, and checkpoints."""

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import optax_leashed as ol
from tests.contract.subjects import (
    STEPS,
    assert_same_path,
    every_subject,
    gradients,
    rows,
    run,
    run_subject,
    runner,
    start,
)

pytestmark = every_subject


def test_multi_steps_equals_one_step_on_the_mean(subject):
    noise = gradients(1)
    pairs = jax.tree.map(
        lambda g, n: jnp.stack([g + n, g - n], 1).reshape(-1, *g.shape[1:]), gradients(), noise
    )
    params, _ = run(optax.MultiSteps(subject.build(), 2), start(), pairs)
    assert_same_path(params, run_subject(subject, gradients())[0])


def test_inject_hyperparams_and_vmap_over_every_number(subject):
    def end(numbers):
        return run(subject.build(**numbers), start(), gradients())[0]

    def injected(numbers):
        tx = subject.build(wrap=optax.inject_hyperparams, **numbers)
        return run(tx, start(), gradients())[0]

    both = {name: jnp.array([value, 0.9 * value]) for name, value in subject.numbers.items()}
    swept = jax.jit(jax.vmap(injected, axis_size=2))(both)
    assert_same_path(rows(swept, 0), end(subject.numbers))
    assert_same_path(rows(swept, 1), jax.jit(end)(rows(both, 1)))


def test_stages_before_and_after_and_unknown_keywords(subject):
    # One compiled update serves both sides, so they agree to the bit.
    update = jax.jit(subject.build().update, static_argnames="other")
    middle = optax.GradientTransformationExtraArgs(subject.build().init, update)
    tx = optax.chain(optax.scale(0.5), middle, optax.scale(0.25))
    params, state = run_subject(subject, gradients())
    grads, unknown = rows(gradients(1), 0), {"value": 1.0, "other": "x"}
    chained = (optax.EmptyState(), state, optax.EmptyState())
    updates, _ = tx.update(grads, chained, params, **unknown)
    expected, _ = update(optax.tree.scale(0.5, grads), state, params, **unknown)
    chex.assert_trees_all_equal(updates, optax.tree.scale(0.25, expected))


class Model(nnx.Module):
    def __init__(self):
        self.b, self.w = nnx.Param(start()["b"]), nnx.Param(start()["w"])


def test_nnx_with_a_partition_that_has_an_empty_group(subject):
    groups = {"all": subject.build(), "none": subject.build()}
    tx = optax.partition(groups, lambda params: jax.tree.map(lambda _: "all", params))
    model = Model()
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit(donate_argnums=(0, 1))
    def step(model, optimizer, slope):
        grads = nnx.grad(lambda m: (m.b * slope["b"]).sum() + (m.w * slope["w"]).sum())(model)
        optimizer.update(model, grads)

    for t in range(STEPS):
        step(model, optimizer, rows(gradients(), t))
    params, state = run_subject(subject, gradients())
    assert_same_path(nnx.to_pure_dict(nnx.state(model)), params)
    averaged = ol.eval_params(optimizer, nnx.state(model, nnx.Param))
    assert_same_path(nnx.to_pure_dict(averaged), ol.eval_params(state, params))
    assert ol.diagnostics(optimizer.opt_state.inner_states["all"])["skipped_steps"] == 0


def test_masked(subject):
    tx = optax.masked(subject.build(), {"b": False, "w": True})
    params, state = run(tx, start(), gradients() | {"b": jnp.zeros((STEPS, 8))})
    alone, alone_state = run(subject.build(), {"w": start()["w"]}, {"w": gradients()["w"]})
    assert_same_path(ol.eval_params(state, params), ol.eval_params(alone_state, alone))


def test_lookahead_resets_the_state(subject):
    tx = optax.lookahead(subject.build(), STEPS, 0.5, reset_state=True)
    first = optax.LookaheadParams.init_synced(start())
    params, state = run(tx, first, gradients())
    # Optax resets with the fast params from before the last step.
    before_last = run(tx, first, rows(gradients(), slice(-1)))[0].fast
    chex.assert_trees_all_close(state.fast_state, subject.build().init(before_last), atol=1e-6)
    halfway = optax.incremental_update(run_subject(subject, gradients())[0], start(), 0.5)
    assert_same_path(params.slow, halfway)


def test_map_params_and_eval_shape(subject):
    tx = subject.build()
    state = tx.init(start())
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(tx.init, start()), state)
    marked = optax.tree.map_params(tx, lambda _: "param", state)
    for mark, leaf in zip(jax.tree.leaves(marked), jax.tree.leaves(state), strict=True):
        assert isinstance(mark, str) == (leaf.shape in [(8,), (8, 4)])


def test_field_names_leave_adams_count_alone(subject):
    state = optax.chain(optax.adam(1.0), subject.build()).init(start())
    assert optax.tree.get(state, "count") is state[0][0].count
    assert ol.diagnostics(state)["skipped_steps"] == 0


def through_orbax(value, target, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", value)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", target)


def through_flax(value, target, folder):
    return jax.device_put(flax.serialization.from_bytes(target, flax.serialization.to_bytes(value)))


@pytest.mark.parametrize("round_trip", [through_orbax, through_flax])
def test_resuming_is_bit_exact(subject, round_trip, tmp_path):
    halfway = run_subject(subject, gradients())
    restored = round_trip(halfway, (start(), subject.build().init(start())), tmp_path)
    ends = (runner(subject)(*carry, gradients(1), 8.0) for carry in (restored, halfway))
    chex.assert_trees_all_equal(*ends)
