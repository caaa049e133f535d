"""Control flow that works eagerly, and under `shard_map`, which types how each array varies."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core.trees import Tree

Axes = tuple[Hashable, ...]
_DEVICE = jax.memory.Space.Device


def varying_axes(kind: Any) -> frozenset[Hashable]:
    """The mesh axes along which an array of this type may differ."""
    # JAX 0.10 moved `vma`.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def axis_names(axis_name: Any) -> Axes:
    names = axis_name if isinstance(axis_name, tuple | list) else (axis_name,)
    return tuple(name for name in names if name is not None)


def cut_axes(leaf: jax.Array, axes: Axes) -> Axes:
    """Those of `axes` across which `leaf` is cut: all, if JAX does not track that."""
    tracked = {a for a in axes if a in varying_axes(jax.typeof(jax.lax.axis_index(a)))}
    return tuple(a for a in axes if a not in tracked - varying_axes(jax.typeof(leaf)))


def copies(leaf: jax.Array, axes: Axes) -> int:
    """How many devices along `axes` hold this same piece of `leaf`."""
    return math.prod(jax.lax.axis_size(a) for a in axes if a not in cut_axes(leaf, axes))


def varying_like(tree: Tree, compute: Callable[[], Tree]) -> Tree:
    """`tree`, with each leaf typed to vary wherever that of `compute()` does. It is not run."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def vary(leaf: jax.Array, kind: Any) -> jax.Array:
        # `pcast` would do, but JAX 0.8 lacks it.
        for axis in varying_axes(kind) - varying_axes(jax.typeof(leaf)):
            leaf = jnp.where(jax.lax.axis_index(axis) >= 0, leaf, leaf)
        return leaf

    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, map(vary, leaves, jax.make_jaxpr(compute)().out_avals))


def sharded_like(tree: Tree, model: Tree) -> Tree:
    """Explicit sharding mixes no placements, and an optimizer's state may have one of its own."""

    def place(leaf: jax.Array, other: jax.Array) -> jax.Array:
        own, wanted = jax.typeof(leaf).sharding, jax.typeof(other).sharding
        is_same = own.spec == wanted.spec or not wanted.mesh.explicit_axes
        return leaf if is_same else jax.sharding.reshard(leaf, wanted)

    return jax.tree.map(place, tree, model)


def on_device(tree: Tree) -> Tree:
    """Brings back what was offloaded to the host's memory."""

    def fetch(leaf: Any) -> Any:
        is_away = isinstance(leaf, jax.Array) and jax.typeof(leaf).memory_space != _DEVICE
        return jax.device_put(leaf, _DEVICE) if is_away else leaf

    return jax.tree.map(fetch, tree)


def on_mesh(state: Tree) -> Tree:
    """A new scalar is typed with no mesh, so `vmap` could not batch it along an explicit axis."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return state
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x,
        state,
    )


def branch(condition: jax.Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`, which outside `jit` would compile its two closures anew at every call."""
    if not isinstance(condition, jax.core.Tracer):
        return if_true() if condition else if_false()
    return jax.lax.cond(
        condition,
        lambda: varying_like(if_true(), if_false),
        lambda: varying_like(if_false(), if_true),
    )


@jax.custom_batching.custom_vmap
def _in_any_run(condition: jax.Array) -> jax.Array:
    return condition


@_in_any_run.def_vmap
def _over_runs(size: int, is_batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_run(condition.any()), False


def rarely(condition: jax.Array, compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` if `condition`, or else `usual`. Under `vmap`, `branch` would always compute."""
    is_needed = _in_any_run(condition) if isinstance(condition, jax.core.Tracer) else condition
    return branch(is_needed, lambda: optax.tree.where(condition, compute(), usual), lambda: usual)
