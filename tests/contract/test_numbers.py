"""Gradients that break other optimizers, and rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests.contract.subjects import (
    STEPS,
    assert_finite,
    assert_identical,
    assert_same_path,
    every_subject,
    every_subject_and_device,
    gradients,
    rows,
    run,
    run_subject,
    runner,
    start,
)


def with_row(grads, index, value):
    return jax.tree.map(lambda leaf: leaf.at[index].set(value), grads)


def moved(params):
    return {name: float(jnp.abs(params[name] - start()[name]).max()) for name in params}


@pytest.mark.parametrize("zeros", [slice(0, 3), slice(2, 5)], ids=["first", "later"])
@every_subject_and_device
def test_learning_resumes_after_zero_gradients(subject, zeros):
    params, state = run_subject(subject, with_row(gradients(), zeros, 0.0))
    stalled, _ = run_subject(subject, with_row(gradients(), slice(zeros.start, None), 0.0))
    assert_finite((params, state, stalled))
    assert all(jnp.abs(params[name] - stalled[name]).max() > 1e-5 for name in params)


@every_subject_and_device
def test_a_leaf_with_no_gradient_stays_put(subject):
    params, state = run_subject(subject, gradients() | {"b": jnp.zeros((STEPS, 8))})
    assert_finite((params, state))
    assert moved(params)["b"] == 0 < moved(params)["w"]


@every_subject_and_device
def test_a_gradient_that_the_compiler_knows_to_be_zero_skips_nothing(subject):
    tx = subject.build()

    @jax.jit
    def skips(w):
        grads = jax.grad(lambda params: jnp.sum(params["w"] * w))(start())
        return tx.update(grads, tx.init(start()), start())[1].skipped_steps

    assert [skips(w) for w in (0.0, 1e-25, 1.0)] == [0, 0, 0]


def assert_converges(subject, dtype):
    first = jnp.array([1.0, 2.0], dtype)
    hints = 8.0 if subject.hinted else None
    end = ol.play(subject.factory(), lambda t, x: x, start=first, steps=300, next_hints=hints)
    assert end.params.dtype == dtype
    assert jnp.linalg.norm(end.params.astype(jnp.float32)) < 0.1


@every_subject_and_device
def test_converges_in_bfloat16(subject):
    assert_converges(subject, jnp.bfloat16)


@every_subject
def test_converges_in_float16(subject):
    assert_converges(subject, jnp.float16)


@pytest.mark.parametrize("factor", [2.0**80, 2.0**-80])
@every_subject_and_device
def test_the_scale_of_the_gradients_changes_nothing(subject, factor):
    params, state = run_subject(subject, optax.tree.scale(factor, gradients()), 8.0 * factor)
    assert_finite(state)
    assert_same_path(params, run_subject(subject, gradients())[0])


@pytest.mark.parametrize("step", [0, 20])
@every_subject_and_device
def test_one_enormous_gradient(subject, step):
    params, state = run_subject(subject, with_row(gradients(), step, 1e30))
    assert_finite((params, state))
    assert state.skipped_steps == 0


@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf, -jnp.inf])
@every_subject_and_device
def test_a_non_finite_gradient_skips_the_step(subject, bad):
    params, state = run_subject(subject, gradients())
    grads = gradients(1)
    grads["w"] = grads["w"].at[:, 2, 1].set(bad)
    new_params, new_state = runner(subject)(params, state, grads, 8.0)
    assert_identical((new_params, new_state.inner), (params, state.inner))
    assert ol.diagnostics(new_state)["skipped_steps"] == STEPS


@every_subject_and_device
def test_vmap_over_seeds_equals_a_loop_and_contains_a_nan(subject):
    seeds = [gradients(0), with_row(gradients(1), 7, jnp.nan), gradients(2)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *seeds)
    params, state = jax.jit(jax.vmap(lambda grads: run(subject.build(), start(), grads)))(stacked)
    np.testing.assert_array_equal(state.skipped_steps, [0, 1, 0])
    for seed, grads in enumerate(seeds):
        assert_same_path(rows(params, seed), run_subject(subject, grads)[0])


@every_subject_and_device
def test_running_sums_grow_past_2_to_the_24(subject):
    sums = ("length", "squares", "curvature", "weight", "norms", "coin_sizes", "steps")

    def is_sum(path):
        names = [getattr(entry, "name", "") for entry in path]
        return names[-1] not in ("value", "carry") and any(name in sums for name in names)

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
