"""All that is only for XLA's CPU compiler. None of it changes a value.

That compiler writes each array in a kernel of its own. What two kernels share it either repeats in
both, or stores in a temporary. These choose for it; benchmarks/results/speed.md has their worth.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp


@jax.jit
def _once(value: jax.Array) -> jax.Array:
    return value / jax.lax.optimization_barrier(jnp.ones_like(value))  # no division is repeated


def computed_once(scalars: Any) -> Any:
    """Or their derivation would be copied into every leaf's kernels."""

    def is_derived(value: Any) -> bool:
        return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)

    return jax.tree.map(lambda value: _once(value) if is_derived(value) else value, scalars)


@jax.jit
def _next_entry(values: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    entry = jax.lax.dynamic_index_in_dim(values, index.astype(jnp.uint32), keepdims=False)
    return _once(entry), _once(index + 1)


def unstacked(values: jax.Array) -> Iterator[jax.Array]:
    """`jnp.unstack`, by indices that are not constants, so that like leaves share their kernels."""
    index, values = jnp.zeros((), jnp.float32), computed_once(values)
    for _ in range(len(values)):
        entry, index = _next_entry(values, index)
        yield entry


def stacked(*trees: Any) -> tuple[list[jax.Array], ...]:
    """The leaves, with each crowd of tiny ones of one type in a stack, which one kernel can sum."""
    crowds, rows = collections.defaultdict(list), list[Any]()
    treedef: Any = jax.tree.structure(trees[0])
    for row in zip(*map(treedef.flatten_up_to, trees), strict=True):
        crowds[tuple(map(jax.typeof, row))].append(row)
    for crowd in crowds.values():
        is_crowd = len(crowd) >= 32 and crowd[0][0].size <= 1024
        rows += [tuple(map(jnp.stack, zip(*crowd, strict=True)))] if is_crowd else crowd
    return tuple([row[i] for row in rows] for i in range(len(trees)))


def stored(value: jax.Array, other: jax.Array) -> jax.Array:
    """Divided by 1. Its readers would work it out again, and so keep its inputs alive."""
    one = jnp.where(other > jnp.inf, 2, 1)
    if value.dtype == bool:
        return jax.lax.div(value.astype(jnp.uint8), one.astype(jnp.uint8)) > 0
    return value / one.astype(value.dtype)


def apart(number: int, *arrays: jax.Array) -> list[jax.Array]:
    """Under each `number`, these count as other arrays, so no work is stored to be shared."""
    return [jax.lax.reduce_precision(x, 11, 64 + number) for x in arrays]  # no float has as many


def after(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, once the finite `other` is known. What went into that can then be overwritten."""
    return value + 0 * other


def is_one_cpu() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def in_turn(rule: Callable[..., Any], scalars: Any, rows: Sequence[Sequence[Any]]) -> list[Any]:
    """`rule(scalars, *row)` for each leaf. A large one takes over the last one's temporaries."""
    treedef: Any = jax.tree.structure(scalars)
    results, (first, *others) = [], jax.tree.leaves(scalars)
    for row in rows:
        results.append(rule(treedef.unflatten([first, *others]), *row))
        if is_one_cpu() and (leaf := results[-1][0]).size > 2**15:
            first = computed_once(after(first, leaf[(0,) * leaf.ndim].astype(first.dtype)))
    return results
