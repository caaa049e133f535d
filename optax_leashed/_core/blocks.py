"""Norms and sums over blocks of coordinates, safe from overflow and across devices."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._core.arrays import like, power, ratio, root
from optax_leashed._core.devices import Axes, copies, rarely
from optax_leashed._core.trees import Tree, widest_dtype
from optax_leashed._core.xla import computed_once, stacked, unstacked

Granularity = Literal["global", "leaf", "coordinate"]


def _narrowest(tree: Tree) -> Any:
    return min((jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(tree)), key=lambda x: x.bits)


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """How coordinates are grouped, and the l_p norm inside a group (`None` for l_2)."""

    kind: Granularity
    p: ArrayLike | None = None

    def __str__(self) -> str:
        whole = "all params" if self.kind == "global" else f"each {self.kind}"
        return whole if self.p is None else f"{whole} in an l_p norm"

    def same_as(self, other: "Blocks") -> bool:
        are_numbers = isinstance(self.p, int | float) and isinstance(other.p, int | float)
        is_same_norm = self.p == other.p if are_numbers else self.p is other.p
        return self.kind == other.kind and bool(is_same_norm)

    def zeros(self, tree: Tree) -> Tree:
        if self.kind == "coordinate":
            return jax.tree.map(jnp.zeros_like, tree)
        # Never of size 0, which Orbax refuses.
        shape = () if self.kind == "global" else (max(len(jax.tree.leaves(tree)), 1),)
        return jnp.zeros(shape, widest_dtype(tree))

    def spread(self, values: Tree, tree: Tree) -> Tree:
        """Hands each leaf of `tree` the number of its block."""
        if self.kind == "coordinate":
            return values
        leaves, treedef = jax.tree.flatten(tree)
        each = unstacked(values) if self.kind == "leaf" else [computed_once(values)] * len(leaves)
        return jax.tree.unflatten(treedef, map(like, each, leaves))

    def scale(self, factors: Tree, tree: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, self.spread(factors, tree), tree)

    def sum(self, tree: Tree, axes: Axes = ()) -> Tree:
        if self.kind == "coordinate" or not jax.tree.leaves(tree):
            return tree if self.kind == "coordinate" else self.zeros(tree)
        sums = [jnp.sum(leaf)[None] for leaf in jax.tree.leaves(tree)]
        sums = [each / copies(each, axes) for each in sums] if axes else sums
        each = jax.lax.optimization_barrier(jnp.concatenate(sums))
        total = each if self.kind == "leaf" else each.sum()
        return computed_once(jax.lax.psum(total, axes) if axes else total)

    def inner(self, left: Tree, right: Tree, axes: Axes = ()) -> Tree:
        left, right = stacked(left, right) if self.kind == "global" else (left, right)
        # No `dot`: GPUs and TPUs round its inputs, and its reshape can gather a sharded leaf.
        return self.sum(jax.tree.map(jnp.multiply, left, right), axes)

    def dual_norm(self, tree: Tree, axes: Axes = (), *, branches: bool = False) -> Tree:
        """The norm for gradients, with 1 / p + 1 / q = 1."""
        p = None if self.p is None else jnp.asarray(self.p, widest_dtype(tree))
        dual = self if p is None else Blocks(self.kind, p / (p - 1))
        return dual.norm(tree, axes, branches=branches)

    def norm(self, tree: Tree, axes: Axes = (), *, branches: bool = False) -> Tree:
        """It is finite only if `tree` is. If it `branches`, it spares a pass as a rule."""
        if self.kind == "coordinate" or not jax.tree.leaves(tree):
            return self.sum(jax.tree.map(jnp.abs, tree))
        p = self.p
        norm = self._l2(tree, axes, branches) if p is None else self._lp(tree, p, axes)
        # CPUs flush these to 0. GPUs keep them, and their reciprocals would overflow.
        return jnp.where(norm < _narrowest(tree).tiny, 0, norm)

    def _l2(self, tree: Tree, axes: Axes, branches: bool) -> jax.Array:
        """`shift` brings squares back into the float range. As a power of two, it is exact."""
        (tree,) = stacked(tree) if self.kind == "global" else (tree,)
        squares, shift = self.inner(tree, tree, axes), 2.0 ** (_narrowest(tree).maxexp * 5 // 8)
        too_small, too_large = squares < 2.0**10 / shift, jnp.isinf(squares)

        def shifted() -> jax.Array:
            factor = jnp.where(too_small, shift, jnp.where(too_large, 1 / shift, like(1, squares)))
            # XLA would square the factor alone for a constant leaf, such as an unused param's
            # gradient, and make a NaN of 0 times infinity.
            scaled = self.scale(factor, jax.tree.map(jax.lax.optimization_barrier, tree))
            return root(self.inner(scaled, scaled, axes)) / factor

        is_needed = jnp.any(too_small | too_large)
        return rarely(is_needed, shifted, root(squares)) if branches else shifted()

    def _lp(self, tree: Tree, p: ArrayLike, axes: Axes) -> jax.Array:
        peak = jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)])
        peak = peak.max() if self.kind == "global" else peak
        peak = jax.lax.pmax(peak, axes) if axes else peak
        # `0 * x` keeps a NaN that `power` and some devices' maximum would drop.
        peaks = self.spread(peak, tree)
        terms = jax.tree.map(lambda x, top: power(ratio(jnp.abs(x), top), p) + 0 * x, tree, peaks)
        total = self.sum(terms, axes)
        return peak * power(total, 1 / like(p, total)) + 0 * total


GLOBAL, LEAVES, COORDINATES = Blocks("global"), Blocks("leaf"), Blocks("coordinate")
UNSTATED = Blocks("global")  # for a learner that does not say, and may well be one-dimensional


def blocks_of(granularity: Granularity | Blocks) -> Blocks:
    if isinstance(granularity, Blocks):
        return granularity
    if granularity not in ("global", "leaf", "coordinate"):
        raise ValueError(
            f'`granularity` must be "global", "leaf" or "coordinate", got {granularity!r}.'
        )
    return Blocks(granularity)
