"""The groups of entries that share a unit: their sums, the way back, and the unit itself.

A leaf is one group. But each entry of a short leaf is a group, since that is how people write a
fit. "One number a group" is one vector, so that a rule's scalar work is done once for all leaves.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_leashed._core.arrays import like, ratio, root
from optax_leashed._core.devices import Axes, copies, cut_axes, varying_axes
from optax_leashed._core.trees import Tree, widest_dtype
from optax_leashed._core.xla import is_one_cpu, unstacked

SHORT = 16
_ROW, _LONGEST_ROW = 2**16, 2**22  # terms that are added one by one lose digits past these
_FLOOR = 0.1  # small weights say little of how far they must go, and nor does a scalar at 0
_MEAN = 0.8  # the mean size of normal numbers, over their root mean square
TINY = 1e-14  # a unit under this would take too long to grow

Sums = Mapping[str, jax.Array]  # by the name of their term
Terms = Callable[..., Sums]


def zeros(params: Tree) -> jax.Array:
    """Room for a number a group. A short leaf gets the most, since `init` may be given a shard."""
    room = sum(SHORT if leaf.size <= SHORT else 1 for leaf in jax.tree.leaves(params))
    return jnp.zeros(max(room, 1), widest_dtype(params))  # Orbax refuses a size of 0


class _Leaf(NamedTuple):
    shape: tuple[int, ...]  # of the piece that this device holds
    dtype: Any
    cut: Axes  # the axes of `shard_map` across which it is cut

    @property
    def size(self) -> int:
        return math.prod([*self.shape, *map(jax.lax.axis_size, self.cut)])

    @property
    def groups(self) -> int:
        return self.size if self.size <= SHORT else 1

    def places(self) -> jax.Array:
        """The group of each entry that this device holds of a short leaf."""
        held = math.prod(self.shape)
        first = held * jax.lax.axis_index(self.cut) if self.cut else 0
        return first + jnp.arange(held, dtype=jnp.int32).reshape(self.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _jointly(terms: list[jax.Array], axes: tuple[int, ...]) -> list[jax.Array]:
    none = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, none, lambda a, b: [*map(jnp.add, a, b)], axes)


# JAX's own rule fails on a term that is constant.
_jointly.defjvp(lambda axes, xs, dxs: (_jointly(*xs, axes), [dx.sum(axes) for dx in dxs[0]]))


def _add_up(terms: list[jax.Array], axes: tuple[int, ...]) -> list[jax.Array]:
    """XLA's CPU compiler makes a pass for each sum, and stores its terms, unless they are one.

    But across devices it gathers the parts of a joint sum, and `jit` may yet shard any array.
    """
    length = math.prod(terms[0].shape[axis] for axis in axes)
    if not (is_one_cpu() and axes):
        return [term.sum(axes) for term in terms]
    if length > _ROW and len(axes) > 1:
        return _add_up(_add_up(terms, axes[-1:]), axes[:-1])
    if length > _LONGEST_ROW:
        return [term.sum(axes) for term in terms]
    return _jointly(terms, axes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sums(rule: Terms, leaf: _Leaf, arrays: Any) -> jax.Array:
    """A row a group, and a column a term, in the order of their names."""
    terms, rank = jax.tree.leaves(rule(*arrays)), len(leaf.shape)
    if leaf.size > SHORT:
        return jnp.stack(_add_up(terms, tuple(range(rank))))[None]
    # A reshape would gather a sharded leaf.
    is_own = jax.nn.one_hot(leaf.places(), leaf.size, dtype=bool, axis=0)
    terms = [jnp.where(is_own, term[None], 0) for term in terms]
    return jnp.stack(_add_up(terms, tuple(range(1, 1 + rank))), 1)


class Groups:
    """Those of a tree. `model` is a vector from `zeros`."""

    def __init__(self, tree: Tree, axes: Axes, model: jax.Array) -> None:
        arrays = jax.tree.leaves(tree)
        self.treedef: Any = jax.tree.structure(tree)
        self.leaves, self.axes = [_Leaf(x.shape, x.dtype, cut_axes(x, axes)) for x in arrays], axes
        counts = [leaf.groups for leaf in self.leaves]
        *self.starts, used = itertools.accumulate(counts, initial=0)
        self.spare = len(model) - used
        if self.spare < 0:
            raise ValueError("The gradients must have the shapes of the params given to `init`.")
        sizes = np.repeat([leaf.size / max(leaf.groups, 1) for leaf in self.leaves], counts)
        self.entries = jnp.asarray(np.pad(sizes, (0, self.spare)), model.dtype)

    def zip(self, *trees: Tree | None) -> list[tuple[Any, ...]]:
        """The leaves of `trees`, side by side. A tree that is `None` gives `None` for each."""
        none = [None] * len(self.leaves)
        columns = (none if tree is None else self.treedef.flatten_up_to(tree) for tree in trees)
        return list(zip(*columns, strict=True))

    def unzip(self, rows: list[tuple[Any, ...]], count: int) -> list[Tree]:
        return [self.treedef.unflatten(row[i] for row in rows) for i in range(count)]

    def sums(self, rule: Terms, *trees: Tree | None) -> Sums:
        """For each group, the sum of each term that `rule` gives for the leaves of `trees`."""
        names = sorted(jax.eval_shape(rule, *(None if tree is None else 0.0 for tree in trees)))
        rows = []
        for leaf, arrays in zip(self.leaves, self.zip(*trees), strict=True):
            row = like(_sums(rule, leaf, arrays), self.entries)
            rows.append(row / copies(arrays[0], self.axes) if self.axes else row)
        rows.append(jnp.zeros((self.spare, len(names)), self.entries.dtype))
        table = jax.lax.optimization_barrier(jnp.concatenate(rows))
        table = jax.lax.psum(table, self.axes) if self.axes else table
        return dict(zip(names, table.T, strict=True))

    def spread(self, *vectors: jax.Array) -> Tree:
        """For each leaf, its part of each vector, in a shape that broadcasts to its own."""
        table, pairs = jnp.stack(vectors, 1), list(zip(self.leaves, self.starts, strict=True))
        rows = unstacked(table[np.array([i for leaf, i in pairs if leaf.size > SHORT], np.int32)])

        def part(leaf: _Leaf, start: int) -> jax.Array:
            own = next(rows) if leaf.size > SHORT else table.T[:, start + leaf.places()]
            return own.astype(leaf.dtype)

        return self.treedef.unflatten(itertools.starmap(part, pairs))

    def shared(self, tree: Tree) -> Tree:
        """`tree`, typed as the same on every device, even if the state's specs say otherwise."""

        def share(values: jax.Array) -> jax.Array:
            axes = tuple(a for a in self.axes if a in varying_axes(jax.typeof(values)))
            return jax.lax.pmean(values, axes) if axes else values

        return jax.tree.map(share, tree)


class Units(NamedTuple):
    """The unit in which each group's step is held. With w its displacement from the start:

        unit <- max(unit, about the mean of |w|),  from its first spread, held within [0.1, 1]

    It comes from distance and not from size: a bias that starts at 10,000 needs no long steps.
    """

    unit: jax.Array
    first_size: jax.Array

    @classmethod
    def first(cls, sums: Sums, entries: jax.Array, used: jax.Array, solver: bool) -> "Units":
        """`used` marks the groups that have a gradient."""
        size, mean = ratio(sums["size"], entries), ratio(sums["y"], entries)
        # A solver stops at the first short step, so few params start with long ones.
        floor = _FLOOR + ratio(1, jnp.where(used, entries, 0).sum())
        # An offset that all entries share, as a norm's scales do, says nothing of their unit.
        spread, is_scalar = size - jnp.abs(mean), (entries == 1) & (size > 0)
        unit = jnp.minimum(jnp.where(is_scalar, size + TINY, jnp.maximum(spread, floor)), 1)
        if solver:
            # Params that are all of one size may just have started near 0, or far from the minimum.
            least, most = jnp.where(used, size, jnp.inf).min(), jnp.where(used, size, 0).max()
            unit = jnp.where(most <= 10 * least, jnp.maximum(most, floor), unit)
        return cls(unit, size + root(ratio(sums["ww"], entries)))  # w is 0, except after `upgrade`

    def after(self, sums: Sums, entries: jax.Array, t: jax.Array) -> "Units":
        squares = jnp.where(entries > 1, _MEAN**2, 1) * sums["ww"]
        # If something else moved the params, their gap from the average is the way back.
        squares = jnp.maximum(squares, jnp.where(t > 1, sums["gap"], 0))
        # Against a clamp or a decay, w grows while the params stay put.
        size = self.first_size + ratio(sums["size"], entries)
        distance = jnp.minimum(root(ratio(squares, entries)), size)
        most = t**3 * jnp.clip(self.first_size, _FLOOR, 1)
        # Past this, a loss with no minimum would take the sums of squares out of the float range.
        most = jnp.minimum(most, float(jnp.finfo(t.dtype).max) ** 0.3)
        return self._replace(unit=jnp.maximum(self.unit, jnp.minimum(distance, most)))
