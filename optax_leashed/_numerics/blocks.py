"""Norms and sums over blocks of coordinates, safe from overflow and across devices."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.compiler import Rule, bundled, entries, joined, partial_sums, settled
from optax_leashed._numerics.devices import Axes, copies, rarely
from optax_leashed._numerics.scalars import like, power, ratio, root
from optax_leashed._numerics.trees import Tree, widest_dtype

Granularity = Literal["global", "leaf", "coordinate"]


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """How coordinates are grouped, and the l_p norm inside a group (`None` for l_2).

    "One number a block" means a scalar for `"global"`, a vector with an entry a leaf for
    `"leaf"`, and a tree like the params for `"coordinate"`.
    """

    granularity: Granularity = "global"
    p: ArrayLike | None = None

    def __str__(self) -> str:
        whole = "all params" if self.granularity == "global" else f"each {self.granularity}"
        return whole if self.p is None else f"{whole} in an l_p norm"

    def same_as(self, other: "Blocks") -> bool:
        are_numbers = isinstance(self.p, int | float) and isinstance(other.p, int | float)
        same_norm = self.p == other.p if are_numbers else self.p is other.p
        return self.granularity == other.granularity and bool(same_norm)

    def zeros(self, tree: Tree) -> Tree:
        if self.granularity == "coordinate":
            return jax.tree.map(jnp.zeros_like, tree)
        # Never of size 0, which Orbax refuses.
        shape = () if self.granularity == "global" else (max(len(jax.tree.leaves(tree)), 1),)
        return jnp.zeros(shape, widest_dtype(tree))

    def spread(self, values: Tree, tree: Tree) -> Tree:
        """Hands each leaf of `tree` the number of its block."""
        if self.granularity == "coordinate":
            return values
        leaves, treedef = jax.tree.flatten(tree)
        numbers = entries(values) if self.granularity == "leaf" else [settled(values)] * len(leaves)
        return jax.tree.unflatten(treedef, map(like, numbers, leaves))

    def scale(self, factors: Tree, tree: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, self.spread(factors, tree), tree)

    def size(self, tree: Tree, axes: Axes = ()) -> jax.Array:
        devices = math.prod(map(jax.lax.axis_size, axes))
        sizes = [leaf.size * devices / copies(leaf, axes) for leaf in jax.tree.leaves(tree)]
        sizes_or_sum = sizes if sizes and self.granularity == "leaf" else sum(sizes)
        return self.zeros(tree) + jnp.array(sizes_or_sum, widest_dtype(tree))

    def sum(self, tree: Tree, axes: Axes = ()) -> Tree:
        if self.granularity == "coordinate":
            return tree
        return self._add_up([jnp.sum(leaf)[None] for leaf in jax.tree.leaves(tree)], tree, axes)

    def inner(self, left: Tree, right: Tree, axes: Axes = ()) -> Tree:
        # No `dot`: GPUs and TPUs round its inputs, and its reshape can gather a sharded leaf.
        left, right = self._bundled(left, right)
        return self.sum(jax.tree.map(jnp.multiply, left, right), axes)

    def norm(self, tree: Tree, axes: Axes = ()) -> Tree:
        return self._norm(tree, self.p, axes)

    def dual_norm(self, tree: Tree, axes: Axes = (), *, branches: bool = False) -> Tree:
        """The norm for gradients. It is finite only if they are.

        If it `branches`, it spares a pass as a rule. But a conditional can stall an accelerator.
        """
        return self._norm(tree, None if self.p is None else conjugate(self.p, tree), axes, branches)

    def _bundled(self, *trees: Tree) -> tuple[Tree, ...]:
        return bundled(*trees) if self.granularity == "global" else trees

    def _add_up(self, sums: list[jax.Array], tree: Tree, axes: Axes) -> jax.Array:
        if not sums:
            return self.zeros(tree)
        stacked = _own_shares(sums, axes)
        total = stacked if self.granularity == "leaf" else stacked.sum()
        return settled(jax.lax.psum(total, axes) if axes else total)

    def _norm(
        self, tree: Tree, index: ArrayLike | None, axes: Axes, branches: bool = False
    ) -> Tree:
        if self.granularity == "coordinate":
            return jax.tree.map(jnp.abs, tree)
        if not jax.tree.leaves(tree):
            return self.zeros(tree)
        info = min((jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(tree)), key=lambda i: i.bits)
        if index is None:
            norm = self._l2_norm(tree, 2.0 ** (info.maxexp * 5 // 8), axes, branches)
        else:
            norm = self._lp_norm(tree, index, axes)
        # CPUs flush these to 0. GPUs keep them, and their reciprocals would overflow.
        return jnp.where(norm < info.tiny, 0, norm)

    def _l2_norm(self, tree: Tree, shift: float, axes: Axes, branches: bool) -> jax.Array:
        """`shift` brings squares back into the float range. As a power of two, it is exact."""
        (tree,) = self._bundled(tree)
        squares = self.inner(tree, tree, axes)
        too_small, too_large = squares < 2.0**10 / shift, jnp.isinf(squares)

        def rescaled() -> jax.Array:
            one = jnp.ones_like(squares)
            factor = jnp.where(too_small, shift, jnp.where(too_large, 1 / shift, one))
            # XLA would square the factor alone for a constant leaf, such as an unused param's
            # gradient, and make a NaN of 0 times infinity.
            scaled = self.scale(factor, jax.tree.map(jax.lax.optimization_barrier, tree))
            return root(self.inner(scaled, scaled, axes)) / factor

        if not branches:
            return rescaled()
        return rarely(jnp.any(too_small | too_large), rescaled, root(squares))

    def _lp_norm(self, tree: Tree, index: ArrayLike, axes: Axes) -> jax.Array:
        peak = jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)])
        peak = peak.max() if self.granularity == "global" else peak
        peak = jax.lax.pmax(peak, axes) if axes else peak
        # `0 * leaf` keeps a NaN that `power` and some devices' maximum would drop.
        terms = jax.tree.map(
            lambda leaf, top: power(ratio(jnp.abs(leaf), top), index) + 0 * leaf,
            tree,
            self.spread(peak, tree),
        )
        total = self.sum(terms, axes)
        return peak * power(total, 1 / like(index, total)) + 0 * total


def _own_shares(sums: Sequence[jax.Array], axes: Axes) -> jax.Array:
    """Of each leaf's sum, this device's share: others may hold the same piece of that leaf."""
    return joined([each / copies(each, axes) for each in sums] if axes else sums)


def totals(
    rule: Rule, *trees: Tree, axes: Axes, has_peak: bool = False, **scalars: Any
) -> list[jax.Array]:
    """The sum of each term that `rule` gives, in one pass. The rule is called as in `leafwise`.

    If it `has_peak`, its last term is a size, of which the largest is found instead.
    """
    trees = bundled(*trees)
    sums, peaks = zip(*partial_sums(rule, trees, scalars, has_peak, bool(axes)), strict=True)
    total = _own_shares(sums, axes).sum(0)
    found = list(jax.lax.psum(total, axes) if axes else total)
    if not has_peak:
        return found
    peak = jax.lax.stop_gradient(joined(peaks).max(initial=0))
    return [*found, jax.lax.pmax(peak, axes) if axes else peak]


def named_blocks(granularity: Granularity, argument: str) -> Blocks:
    if granularity not in ("global", "leaf", "coordinate"):
        raise ValueError(
            f'`{argument}` must be "global", "leaf" or "coordinate", got {granularity!r}.'
        )
    return Blocks(granularity)


def conjugate(p: ArrayLike, tree: Tree) -> jax.Array:
    """The index q of the dual norm: 1/p + 1/q = 1."""
    p = jnp.asarray(p, widest_dtype(tree))
    return p / (p - 1)


GLOBAL = Blocks("global")
LEAVES = Blocks("leaf")
COORDINATES = Blocks("coordinate")
