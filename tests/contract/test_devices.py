"""Eight simulated CPU devices, and lowering for accelerators."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_leashed as ol
from tests.contract.subjects import (
    advance,
    assert_same_path,
    every_subject,
    gradients,
    rows,
    run,
    run_subject,
    start,
)

pytestmark = every_subject

# `w` is cut both ways, and `b` is whole along one axis, so it must not be counted twice.
SPECS = {"b": P("x"), "w": P("x", "y")}
STREAM_SPECS = {"b": P(None, "x"), "w": P(None, "x", "y")}
QR_CALLS = re.compile(
    r"custom_call @(Qr|ProductOfElementaryHouseholderReflectors|cusolver_(geqrf|orgqr)_ffi)\("
)


def mesh_of(kind):
    return jax.make_mesh((4, 2), ("x", "y"), (kind, kind))


def place(tree, mesh, specs):
    return jax.tree.map(lambda x, spec: jax.device_put(x, NamedSharding(mesh, spec)), tree, specs)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_sharded_params_equal_one_device_and_are_never_gathered(subject, kind):
    mesh, tx = mesh_of(kind), subject.build()
    params, grads = place(start(), mesh, SPECS), place(gradients(), mesh, STREAM_SPECS)
    with jax.set_mesh(mesh):
        arguments = params, tx.init(params), grads
        program = jax.jit(lambda *args: advance(tx, *args)).lower(*arguments).compile()
        end, state = program(*arguments)
    moves = re.search("all-gather|all-to-all|collective-permute", program.as_text())
    assert subject.rotates or not moves
    for leaf in jax.tree.leaves(state):
        if leaf.shape == (8, 4):
            assert leaf.sharding.is_equivalent_to(params["w"].sharding, 2)
    assert_same_path(jax.device_get(end), run_subject(subject, gradients())[0])


def unrotated(subject):
    """Each shard has bases of its own, which `tests/tuner/test_soap_trees.py` checks."""
    plain = functools.partial(subject.factory, weight_dimension_numbers=None)
    return dataclasses.replace(subject, factory=plain) if subject.rotates else subject


def test_shard_map_equals_one_device_even_with_a_nan_on_one_shard(subject):
    subject = unrotated(subject)
    mesh, tx, grads = mesh_of(AxisType.Auto), subject.build(), gradients()
    grads["w"] = grads["w"].at[5, 0, 0].set(jnp.nan)

    def train(params, grads):
        return run(tx, params, grads, axis_name=("x", "y"))[0]

    sharded = jax.shard_map(train, mesh=mesh, in_specs=(SPECS, STREAM_SPECS), out_specs=SPECS)
    end = jax.jit(sharded)(start(), grads)
    assert_same_path(jax.device_get(end), run_subject(subject, grads)[0])


def test_pmap_equals_one_device(subject):
    subject = unrotated(subject)

    def train(params, grads):
        return run(subject.build(), params, grads, axis_name="rows")[0]

    end = jax.pmap(train, "rows", in_axes=(0, 1))(start(), gradients())
    assert_same_path(jax.device_get(end), run_subject(subject, gradients())[0])


def test_lowers_for_cuda_and_tpu_in_full_precision_with_no_callback(subject):
    tx = subject.build()
    export = jax.export.export(jax.jit(tx.update), platforms=("cuda", "tpu"))
    module = export(rows(gradients(), 0), tx.init(start()), start()).mlir_module()
    assert "custom_call" not in (QR_CALLS.sub("", module) if subject.rotates else module)
    products = re.findall(r"stablehlo\.dot_general .*", module)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_seed_a_device_equals_a_loop(subject):
    mesh, tx = jax.make_mesh((2,), ("seed",), (AxisType.Auto,)), subject.build()

    def train(params, grads):
        return rows(ol.play(tx, rows(grads, 0), start=rows(params, 0)).params, None)

    seeds = jax.tree.map(lambda *x: jnp.stack(x), *((start(), gradients(seed)) for seed in (0, 1)))
    ends = jax.jit(jax.shard_map(train, mesh=mesh, in_specs=P("seed"), out_specs=P("seed")))(*seeds)
    for seed in (0, 1):
        assert_same_path(rows(jax.device_get(ends), seed), run_subject(subject, gradients(seed))[0])
