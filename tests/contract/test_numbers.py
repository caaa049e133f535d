"""Gradients and params that break other optimizers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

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


def with_row(grads, index, value):
    return jax.tree.map(lambda leaf: leaf.at[index].set(value), grads)


def moved(params):
    return {name: float(jnp.abs(params[name] - start()[name]).max()) for name in params}


@pytest.mark.parametrize("zeros", [slice(0, 3), slice(2, 5)], ids=["first", "later"])
def test_learning_resumes_after_zero_gradients(subject, zeros):
    params, state = run_subject(subject, with_row(gradients(), zeros, 0.0))
    stalled, _ = run_subject(subject, with_row(gradients(), slice(zeros.start, None), 0.0))
    chex.assert_tree_all_finite((params, state, stalled))
    assert all(jnp.abs(params[name] - stalled[name]).max() > 1e-5 for name in params)


def test_a_leaf_with_no_gradient_stays_put(subject):
    params, state = run_subject(subject, gradients() | {"b": jnp.zeros((STEPS, 8))})
    chex.assert_tree_all_finite((params, state))
    assert moved(params)["b"] == 0 < moved(params)["w"]


def test_a_gradient_that_the_compiler_knows_to_be_zero_skips_nothing(subject):
    tx = subject.build()

    @jax.jit
    def skips(w):
        grads = jax.grad(lambda params: jnp.sum(params["w"] * w))(start())
        return tx.update(grads, tx.init(start()), start())[1].skipped_steps

    assert [skips(w) for w in (0.0, 1e-25, 1.0)] == [0, 0, 0]


def test_a_leaf_of_size_zero_changes_nothing(subject):
    empty = {"none": jnp.zeros((0, 3))}
    grads = gradients() | {"none": jnp.zeros((STEPS, 0, 3))}
    params, state = run(subject.build(), start() | empty, grads)
    chex.assert_tree_all_finite((params, state))
    assert_same_path(params, run_subject(subject, gradients())[0])


def test_an_empty_tree(subject):
    tx = subject.build()
    updates, state = jax.jit(tx.update)({}, tx.init({}), {})
    assert updates == {}
    chex.assert_tree_all_finite((state, jax.jit(ol.diagnostics)(state)))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_converges_in_half_precision(subject, dtype):
    first = jnp.array([1.0, 2.0], dtype)
    hints = 8.0 if subject.hinted else None
    end = ol.play(subject.factory(), lambda t, x: x, start=first, steps=300, next_hints=hints)
    assert end.params.dtype == dtype
    assert jnp.linalg.norm(end.params.astype(jnp.float32)) < max(5**0.5 - subject.reach, 0) + 0.1


@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
def test_types_are_kept_in_one_trace(subject, wide, request):
    if wide:
        request.getfixturevalue("x64")
    params = {
        "bf16": jnp.ones(3, jnp.bfloat16),
        "f16": jnp.ones(2, jnp.float16),
        "rank 0": jnp.ones((), jnp.float32),
        "complex": jnp.ones(2, jnp.complex64) * (1 + 1j),
        "default": jnp.ones(2),
    }
    grads = params | {"bf16": jnp.ones(3, jnp.float32)}
    tx = subject.build()
    chex.clear_trace_counter()
    update = jax.jit(chex.assert_max_traces(lambda *args: tx.update(*args), n=1))
    first = state = tx.init(params)
    for _ in range(3):
        updates, state = update(grads, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, grads)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    assert all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(state))
    chex.assert_trees_all_equal_shapes_and_dtypes(ol.eval_params(state, params), params)


def test_no_implicit_promotion(subject):
    tx, grads = subject.build(), rows(gradients(), 0)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        updates, _ = jax.eval_shape(tx.update, grads, tx.init(start()), start())
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, grads)


def test_a_complex_leaf_is_two_real_ones(subject):
    def pair_up(tree):
        return tree | {"w": jax.lax.complex(tree["w"][..., :2], tree["w"][..., 2:])}

    params, _ = run(subject.build(), pair_up(start()), pair_up(gradients()))
    params["w"] = jnp.concatenate([params["w"].real, params["w"].imag], -1)
    assert_same_path(params, run_subject(subject, gradients())[0])


@pytest.mark.parametrize("factor", [2.0**80, 2.0**-80])
def test_the_scale_of_the_gradients_changes_nothing(subject, factor):
    params, state = run_subject(subject, optax.tree.scale(factor, gradients()), 8.0 * factor)
    chex.assert_tree_all_finite(state)
    assert_same_path(params, run_subject(subject, gradients())[0])


@pytest.mark.parametrize("step", [0, 20])
def test_one_enormous_gradient(subject, step):
    params, state = run_subject(subject, with_row(gradients(), step, 1e30))
    chex.assert_tree_all_finite((params, state))
    assert state.skipped_steps == 0


@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf, -jnp.inf])
def test_a_non_finite_gradient_skips_the_step(subject, bad):
    params, state = run_subject(subject, gradients())
    grads = gradients(1)
    grads["w"] = grads["w"].at[:, 2, 1].set(bad)
    new_params, new_state = runner(subject)(params, state, grads, 8.0)
    chex.assert_trees_all_equal((new_params, new_state.inner), (params, state.inner))
    assert ol.diagnostics(new_state)["skipped_steps"] == STEPS


def test_vmap_over_seeds_equals_a_loop_and_contains_a_nan(subject):
    seeds = [gradients(0), with_row(gradients(1), 7, jnp.nan), gradients(2)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *seeds)
    params, state = jax.jit(jax.vmap(lambda grads: run(subject.build(), start(), grads)))(stacked)
    np.testing.assert_array_equal(state.skipped_steps, [0, 1, 0])
    for seed, grads in enumerate(seeds):
        assert_same_path(rows(params, seed), run_subject(subject, grads)[0])


def test_running_sums_grow_past_2_to_the_24(subject):
    sums = ("length", "squares", "curvature", "weight", "norms", "steps")

    def is_sum(path):
        return any(getattr(entry, "name", "") in sums for entry in path)

    def swell(path, leaf):
        # So late, a hint that rises by itself takes less from a sum than a gradient adds.
        is_clock = subject.forgets and getattr(path[-1], "name", "") == "steps"
        return jnp.full_like(leaf, 2**30 if is_clock else 2**25) if is_sum(path) else leaf

    params, state = run_subject(subject, gradients())
    state = jax.tree.map_with_path(swell, state)
    # Signs alternate, so that no bettor sits idle beyond its leash or its domain.
    signs = jnp.tile(jnp.array([1.0, -1.0]), STEPS // 2)
    grads = jax.tree.map(lambda g: (g.T * signs).T, optax.tree.scale(0.5, gradients()))
    for _ in range(300):
        params, state = runner(subject)(params, state, grads, 8.0)

    def has_moved_on(leaf, before):
        fades = "memory" in subject.numbers and leaf.dtype != jnp.int32
        return bool(jnp.all(leaf < before if fades else leaf > before))

    grown = {
        jax.tree_util.keystr(path): has_moved_on(leaf, swell(path, leaf))
        for path, leaf in jax.tree.leaves_with_path(state)
        if is_sum(path)
    }
    assert grown
    assert all(grown.values()), grown
