"""Models that hold more than their weights, as in Equinox: the rest has a gradient of `None`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp

from optax_leashed._numerics.trees import Tree, same_layout


def _is_none(node: Any) -> bool:
    return node is None


def is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def numbers_only(tree: Tree) -> Tree:
    """`None` in place of each function, string and PRNG key."""

    def is_number(leaf: Any) -> bool:
        if hasattr(leaf, "dtype"):
            return not is_key(leaf)
        return isinstance(leaf, numbers.Number)

    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else None, tree)


def lined_up(grads: Tree, params: Tree | None, state: Any) -> tuple[Tree, Tree | None]:
    """Gradients and params with just the leaves that `init` saw. A missing gradient is 0."""
    if grads is None or not any(map(_is_none, jax.tree.leaves(grads, _is_none))):
        return grads, params

    def is_like_grads(node: Any) -> bool:
        return same_layout(node, grads, _is_none)

    seen = next(filter(is_like_grads, jax.tree.leaves(state, is_leaf=is_like_grads)), grads)

    def param_of(grad: Any, held: Any, param: Any) -> Any:
        if grad is not None:
            return param
        if held is None:
            return None
        # A counter or a raw key says nothing of the weights' size.
        return param if is_inexact(param) else jnp.zeros_like(held)

    def grad_of(grad: Any, held: Any) -> Any:
        return jnp.zeros_like(held) if grad is None and held is not None else grad

    if params is not None:
        params = jax.tree.map(param_of, grads, seen, params, is_leaf=_is_none)
    return jax.tree.map(grad_of, grads, seen, is_leaf=_is_none), params


def only_where(grads: Tree, updates: Tree) -> Tree:
    """`None` wherever the gradient is."""
    return jax.tree.map(lambda g, u: None if g is None else u, grads, updates, is_leaf=_is_none)
