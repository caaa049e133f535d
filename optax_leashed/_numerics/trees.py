"""Pytrees as the parts see them: real numbers, in float32 or wider."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

Tree = Any
Fields = TypeVar("Fields", bound=tuple[Any, ...])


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


def counter() -> jax.Array:
    return jnp.zeros((), jnp.int32)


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


def map_fields(step: Callable[..., Fields], fields: Fields, *trees: Tree) -> Fields:
    """Runs `step` leaf by leaf on a named tuple whose fields are each shaped like the trees."""
    treedef: Any = jax.tree.structure(trees[0])
    columns = [
        [None] * treedef.num_leaves if field is None else treedef.flatten_up_to(field)
        for field in (*fields, *trees)
    ]
    kind: Any = type(fields)
    size = len(fields)
    rows = [step(kind(*row[:size]), *row[size:]) for row in zip(*columns, strict=True)]
    return kind(
        *(
            None if field is None else treedef.unflatten([row[i] for row in rows])
            for i, field in enumerate(fields)
        )
    )
