"""How SOAP reads each leaf as a stack of matrices, and which of their sides it rotates."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from optax.contrib import MuonDimensionNumbers

# A long thin matrix says little about its long side, whose basis would dwarf it.
_THINNEST, _SHORT_SIDE = 16, 128


class Layout(NamedTuple):
    order: tuple[int, ...]  # the leaf's axes: those of the stack, the rows and the columns
    shape: tuple[int, int, int]  # matrices, rows, columns
    rotates: tuple[bool, bool]  # the rows, and the columns

    def stacked(self, leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        if any(sharding.spec):  # a product across an explicit mesh axis would be ambiguous
            leaf = jax.sharding.reshard(leaf, sharding.update(spec=jax.P()))
        return leaf.transpose(self.order).reshape(self.shape)

    def unstacked(self, stack: jax.Array, model: jax.Array) -> jax.Array:
        leaf = stack.reshape([model.shape[axis] for axis in self.order])
        leaf = jnp.moveaxis(leaf, range(leaf.ndim), self.order)
        sharding = jax.typeof(model).sharding
        return jax.sharding.reshard(leaf, sharding) if any(sharding.spec) else leaf


def _guess(shape: tuple[int, ...]) -> MuonDimensionNumbers:
    """Layers are stacked in front of the longest axis, and heads are split behind it."""
    rank = len(shape)
    if rank >= 4 and shape[-4] == shape[-3] and shape[-3] % 2:  # a convolution's square window
        return MuonDimensionNumbers((-4, -3, -2), -1)
    rows = min(shape.index(max(shape)), rank - 2)
    return MuonDimensionNumbers(rows, range(rows + 1, rank))


def _layout(name: str, shape: tuple[int, ...], numbers: Any, max_side: int) -> Layout | None:
    if not (numbers is None or numbers == "auto" or isinstance(numbers, MuonDimensionNumbers)):
        raise TypeError(
            f"`weight_dimension_numbers{name}` must be an `optax.contrib.MuonDimensionNumbers`, "
            f'"auto" or None, got {numbers!r}.'
        )
    if numbers is None or len(shape) < 2 or 0 in shape:
        return None
    numbers, rank = _guess(shape) if numbers == "auto" else numbers, len(shape)
    rows, columns = ([axes] if isinstance(axes, int) else list(axes) for axes in numbers)
    named = [axis % rank for axis in rows + columns if -rank <= axis < rank]
    if len(set(named)) < len(rows + columns):
        raise ValueError(
            f"`weight_dimension_numbers{name}` must name distinct axes of a leaf of shape {shape}, "
            f"got {numbers}."
        )
    stack = [axis for axis in range(rank) if axis not in named]
    count, m, n = (math.prod(shape[axis] for axis in axes) for axes in (stack, rows, columns))
    longest = min(max_side, max(_SHORT_SIDE, _THINNEST * min(m, n)))
    rotates = 1 < m <= longest, 1 < n <= longest
    return Layout((*stack, *named), (count, m, n), rotates) if any(rotates) else None


def layouts(tree: Any, numbers: Any, max_side: int) -> list[Layout | None]:
    """One for each leaf of `tree`, or `None` if nothing in it is rotated."""

    def is_one(node: Any) -> bool:
        return node is None or isinstance(node, MuonDimensionNumbers)

    if not jax.tree.leaves(tree):
        return []
    # An Equinox model is callable, and so is a tree in its image.
    if callable(numbers) and all(map(callable, jax.tree.leaves(numbers, is_one))):
        numbers = numbers(tree)
    given = jax.tree.leaves(numbers, is_one)
    prefix: Any = jax.tree.structure(numbers, is_one)
    try:
        subtrees = prefix.flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(
            f"`weight_dimension_numbers` must be a tree like the params, or a prefix: {error}"
        ) from None
    each = [one for one, sub in zip(given, subtrees, strict=True) for _ in jax.tree.leaves(sub)]
    return [
        _layout(jax.tree_util.keystr(path), leaf.shape, one, max_side)
        for (path, leaf), one in zip(jax.tree.leaves_with_path(tree), each, strict=True)
    ]
