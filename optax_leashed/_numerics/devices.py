"""Control flow that works eagerly, and under `shard_map`, which types how each array varies."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.trees import Tree

Axes = tuple[Hashable, ...]


def varying_axes(kind: Any) -> frozenset[Hashable]:
    """The mesh axes along which an array of this type may differ."""
    # JAX 0.10 moved `vma`.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def copies(leaf: jax.Array, axes: Axes) -> int:
    """How many devices along `axes` hold this same piece of `leaf`, as far as JAX knows."""
    tracked = (a for a in axes if a in varying_axes(jax.typeof(jax.lax.axis_index(a))))
    cut = varying_axes(jax.typeof(leaf))
    return math.prod(jax.lax.axis_size(axis) for axis in tracked if axis not in cut)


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
