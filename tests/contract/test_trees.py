"""Params of odd shapes and types."""

import chex
import jax
import jax.numpy as jnp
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
    start,
)

pytestmark = every_subject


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
