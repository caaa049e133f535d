"""Pytrees as the parts see them: real numbers, in float32 or wider."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

Tree = Any


def widen(tree: Tree) -> Tree:
    """Raises every leaf to float32 at least. A complex leaf gains a last axis of length 2."""

    def widen_leaf(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        if jnp.iscomplexobj(leaf):
            return jnp.stack([leaf.real, leaf.imag], axis=-1)
        return leaf.astype(jnp.float64 if leaf.dtype == jnp.float64 else jnp.float32)

    return jax.tree.map(widen_leaf, tree)


def narrow(tree: Tree, original: Tree) -> Tree:
    """Undoes `widen`."""

    def narrow_leaf(leaf: jax.Array, model: Any) -> jax.Array:
        if jnp.iscomplexobj(model):
            leaf = jax.lax.complex(leaf[..., 0], leaf[..., 1])
        return leaf.astype(jnp.result_type(model))

    return jax.tree.map(narrow_leaf, tree, original)


def real_dtypes(tree: Tree) -> Tree:
    """The float type that holds each leaf, or each half of a complex one."""

    def real_dtype(leaf: Any) -> Any:
        dtype = jnp.result_type(leaf)
        return jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.float32).dtype

    return jax.tree.map(real_dtype, tree)


def widest_dtype(tree: Tree) -> Any:
    wide = any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(tree))
    return jnp.float64 if wide else jnp.float32


def leaf_sizes(tree: Tree) -> list[int]:
    return [jnp.size(leaf) for leaf in jax.tree.leaves(tree)]


def same_layout(left: Tree, right: Tree, is_leaf: Callable[[Any], bool] | None = None) -> bool:
    layout: Any = jax.tree.structure(left, is_leaf)
    return layout == jax.tree.structure(right, is_leaf)


def same_shapes(left: Tree, right: Tree) -> bool:
    return same_layout(left, right) and jax.tree.all(
        jax.tree.map(lambda a, b: a.shape == b.shape, left, right)
    )


def is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_number(leaf: Any) -> bool:
    return not is_key(leaf) if hasattr(leaf, "dtype") else isinstance(leaf, numbers.Number)


def numbers_only(tree: Tree) -> Tree:
    """`None` in place of each function, string and PRNG key, such as Equinox's models hold."""
    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else None, tree)


def as_arrays(tree: Tree) -> Tree:
    """Zeros in place of each leaf that is only a shape, as Optax's own `init`s take it."""

    def as_array(leaf: Any) -> Any:
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    return jax.tree.map(as_array, tree)


def is_none(node: Any) -> bool:
    return node is None


def where_given(model: Tree, tree: Tree) -> Tree:
    """`tree`, with `None` wherever `model` has it."""
    return jax.tree.map(lambda own, x: None if own is None else x, model, tree, is_leaf=is_none)


def finite_part(tree: Tree) -> Tree:
    """A copy with 0 for each entry that is not finite."""
    # Not by `finite`: XLA would store what this then shared with the rules that call that.
    return jax.tree.map(lambda leaf: jnp.where(jnp.abs(leaf) < jnp.inf, leaf, 0), tree)


def counter() -> jax.Array:
    return jnp.zeros((), jnp.int32)


def scalars(tree: Tree, *values: Any) -> list[jax.Array]:
    """In the widest dtype of `tree`. Each is new, since none can be donated twice."""
    return [jnp.array(value, widest_dtype(tree)) for value in values]


def count_if(condition: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.where(condition, optax.safe_increment(count), count)


def largest_entry(tree: Tree) -> jax.Array:
    """Of entries that are not negative."""
    peaks = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(tree)]
    return jnp.max(jnp.array(peaks), initial=0)


def broadcast(value: Tree, tree: Tree) -> Tree:
    """Gives each leaf of `tree` its own entry of `value`, which may be one number for all."""
    value = jax.tree.broadcast(value, tree)
    return jax.tree.map(lambda entry, leaf: jnp.asarray(entry, leaf.dtype), value, tree)
