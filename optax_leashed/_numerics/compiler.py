"""Runs an equation on every leaf, in a form that XLA compiles and runs well.

Nothing here changes a result beyond rounding, or differs between platforms. On CPU, XLA writes each
array in a kernel of its own. What two kernels share it either repeats in both, or stores in a
temporary the size of the params, which is slow. These helpers choose for it.
"""

import collections
import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.trees import Tree

Rule = Callable[..., Any]

_LONGEST_ROW = 1024  # a row is summed in order, which loses digits
_CROWD, _TINY, _LARGE = 32, 1024, 2**15


@jax.jit
def _settle(value: jax.Array) -> jax.Array:
    # XLA never repeats a division, and cannot tell that this one is by 1.
    return value / jax.lax.optimization_barrier(jnp.ones_like(value))


def settled(scalars: Tree) -> Tree:
    """`scalars`, worked out once. XLA would copy their derivation into every leaf's kernels."""

    def is_derived(value: Any) -> bool:
        return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)

    return jax.tree.map(lambda value: _settle(value) if is_derived(value) else value, scalars)


@jax.jit
def _next_entry(values: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    entry = jax.lax.dynamic_index_in_dim(values, index.astype(jnp.uint32), keepdims=False)
    return _settle(entry), _settle(index + 1)


def entries(values: jax.Array) -> Iterator[jax.Array]:
    """`jnp.unstack`. XLA compiles a kernel for each index that it knows, so these are hidden."""
    index, values = jnp.zeros((), jnp.float32), settled(values)
    for _ in range(len(values)):
        entry, index = _next_entry(values, index)
        yield entry


def stored(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, written once. Its readers would work it out again, and so keep its inputs alive."""
    # XLA never repeats a division, and cannot tell from any `other` array that this one is by 1.
    one = jnp.where(other > jnp.inf, 2, 1)
    if value.dtype == bool:
        return jax.lax.div(value.astype(jnp.uint8), one.astype(jnp.uint8)) > 0
    return value / one.astype(value.dtype)


def larger(a: jax.Array, b: ArrayLike) -> jax.Array:
    """`jnp.maximum`, where there is no NaN. To hand one on takes a CPU several times as long."""
    return jnp.where(a > b, a, b)


def clipped(value: jax.Array, size: jax.Array | float) -> jax.Array:
    """Likewise `jnp.clip`, to within `size` of 0."""
    return larger(jnp.where(value < size, value, size), -size)


def after(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, once the finite `other` is known. XLA can then write over what went into that."""
    return value + 0 * other


def in_turn(rule: Rule, scalars: Any, rows: Sequence[Sequence[Any]]) -> list[Any]:
    """`rule(scalars, *row)` for each leaf's row. It gives a tuple, which a finite array leads.

    On one CPU, each large leaf waits for the last, and takes over its temporaries: new memory is
    slow to touch.
    """
    treedef: Any = jax.tree.structure(scalars)
    results, (first, *others) = [], jax.tree.leaves(scalars)
    for row in rows:
        results.append(rule(treedef.unflatten([first, *others]), *row))
        if is_one_cpu() and (leaf := results[-1][0]).size > _LARGE:
            first = settled(after(first, leaf[(0,) * leaf.ndim].astype(first.dtype)))
    return results


def is_one_cpu() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def apart(number: int, *arrays: jax.Array) -> list[jax.Array]:
    """Under each `number`, XLA takes these for other arrays, and so stores no work to share it."""
    return [jax.lax.reduce_precision(x, 11, 64 + number) for x in arrays]  # no float has as many


def _call(rule: Rule, leaves: Sequence[jax.Array], scalars: Any, copy: int | None = None) -> Any:
    """Under each number `copy`, XLA takes the leaves for other arrays, and so shares no work."""

    def cast(value: jax.Array) -> jax.Array:
        return value if value.dtype == bool else value.astype(leaves[0].dtype)

    if copy is not None:
        number = zlib.crc32(rule.__name__.encode()) % 1024 + copy
        leaves = [x if x.dtype == bool else apart(number, x)[0] for x in leaves]
    return rule(*leaves, **jax.tree.map(cast, scalars))


def _on_leaves(run: Rule, trees: tuple[Tree, ...], scalars: Any) -> tuple[Any, list[Any]]:
    """What `run` gives for each leaf, after a model of that, since there may be no leaves."""
    treedef: Any = jax.tree.structure(trees[0])
    columns, scalars = map(treedef.flatten_up_to, trees), settled(scalars)
    rows = [run(leaves, scalars) for leaves in zip(*columns, strict=True)]
    return rows[0] if rows else jax.eval_shape(run, [jnp.zeros(())] * len(trees), scalars), rows


def _lifted(on_leaf: Rule) -> Rule:
    on_leaf = jax.jit(on_leaf)

    def on_trees(*trees: Tree, **scalars: Any) -> Any:
        (model, rows), treedef = _on_leaves(on_leaf, trees, scalars), jax.tree.structure(trees[0])
        return jax.tree.map(lambda _, *leaves: jax.tree.unflatten(treedef, leaves), model, *rows)

    return on_trees


def leafwise(rule: Rule) -> Rule:
    """Lifts a rule on arrays to trees. It gives an array or a tuple, and is traced once a shape.

    Its positional arguments become trees. Its keywords are numbers for all leaves, which it gets
    in the dtype of the first argument.
    """
    return _lifted(functools.partial(_call, rule))


def leafwise_apart(rule: Rule) -> Rule:
    """`leafwise`, for several arrays of the state. The kernel of each repeats what they share."""

    def on_leaf(leaves: Any, scalars: Any) -> Any:
        results, treedef = jax.tree.flatten(_call(rule, leaves, scalars))
        copies = [jax.tree.leaves(_call(rule, leaves, scalars, i)) for i in range(len(results))]
        return jax.tree.unflatten(treedef, [each[i] for i, each in enumerate(copies)])

    return _lifted(on_leaf)


def leafwise_stored(rule: Rule) -> Rule:
    """`leafwise`, for one array that must outlive its inputs. It is stored for later kernels."""

    def on_leaf(leaves: Any, scalars: Any) -> jax.Array:
        return stored(_call(rule, leaves, scalars), leaves[0])

    return _lifted(on_leaf)


def bundled(*trees: Tree) -> tuple[Tree, ...]:
    """Stacks each crowd of tiny leaves of one type, which one kernel can then sum."""
    treedef: Any = jax.tree.structure(trees[0])
    crowds = collections.defaultdict(list)
    for row in zip(*map(treedef.flatten_up_to, trees), strict=True):
        crowds[tuple(map(jax.typeof, row))].append(row)
    rows = []
    for crowd in crowds.values():
        if len(crowd) >= _CROWD and crowd[0][0].size <= _TINY:
            rows.append(tuple(jnp.stack(column) for column in zip(*crowd, strict=True)))
        else:
            rows.extend(crowd)
    return tuple([row[i] for row in rows] for i in range(len(trees)))


def joined(pieces: Sequence[jax.Array]) -> jax.Array:
    """Concatenated, to be summed at once. XLA would sum each piece in a kernel of its own."""
    return jax.lax.optimization_barrier(jnp.concatenate(pieces))


@jax.custom_jvp
def _by_rows(terms: jax.Array, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sum of `terms` and the largest of `sizes`, along the last axis.

    XLA would store the terms of a plain sum, and vectorises a joint one only if it has one float.
    So the sizes are compared as integers, which are in the same order.
    """

    def join(left: Any, right: Any) -> Any:
        return left[0] + right[0], jax.lax.max(left[1], right[1])

    bits = jax.lax.bitcast_convert_type(sizes, f"int{jnp.finfo(sizes.dtype).bits}")
    zeros = jnp.zeros((), terms.dtype), jnp.zeros((), bits.dtype)
    sums, peaks = jax.lax.optimization_barrier(jax.lax.reduce((terms, bits), zeros, join, (2,)))
    return sums, jax.lax.bitcast_convert_type(peaks, sizes.dtype)


_by_rows.defjvp(lambda xs, dxs: (rows := _by_rows(*xs), (dxs[0].sum(2), jnp.zeros_like(rows[1]))))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _pieces(rule: Rule, has_peak: bool, is_cut: bool, leaves: Any, scalars: Any) -> Any:
    terms, size = list(_call(rule, leaves, scalars, 0)), leaves[0].size
    sizes = jax.lax.stop_gradient(terms.pop() if has_peak else jnp.zeros_like(terms[0]))
    if is_cut:  # a reshape would gather the leaf
        return jnp.stack([term.sum() for term in terms])[None], sizes.max(initial=0)[None, None]
    width = next(width for width in range(_LONGEST_ROW, 0, -1) if size % width == 0)
    rows = jnp.concatenate([term.reshape(size // width, 1, width) for term in terms], 1)
    return _by_rows(rows, jnp.broadcast_to(sizes.reshape(size // width, 1, width), rows.shape))


def partial_sums(
    rule: Rule, trees: tuple[Tree, ...], scalars: Any, has_peak: bool, has_axes: bool
) -> list[Any]:
    """For each leaf, partial sums with a column a term, and partial peaks. Over four are slow."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(trees))
    is_cut = has_axes or not all(mesh.empty for mesh in meshes)
    model, rows = _on_leaves(functools.partial(_pieces, rule, has_peak, is_cut), trees, scalars)
    return rows or [optax.tree.zeros_like(model)]
