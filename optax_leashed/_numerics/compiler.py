"""All that is here only for XLA's sake."""

import collections
import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.devices import branch
from optax_leashed._numerics.scalars import like, ratio, smaller
from optax_leashed._numerics.trees import Tree

_CROWD = 32
_TINY = 1024

_choose_leaf = contextvars.ContextVar("choose_leaf", default=lambda new, old: new)


@contextlib.contextmanager
def skipping_unless(is_taken: jax.Array) -> Iterator[None]:
    """Tells `in_place` and `or_zeros` whether the step being traced is taken."""
    chosen: dict[int, tuple[Any, Any]] = {}

    def choose_leaf(new: Any, old: Any) -> jax.Array:
        # XLA does not see that a second choice is idle, and would copy the old array for it.
        if id(new) in chosen and chosen[id(new)][1] is old:
            return new
        if old is not None and jnp.shape(new) != jnp.shape(old):
            raise ValueError(
                f"This step would turn state of shape {jnp.shape(old)} into {jnp.shape(new)}. "
                "The gradients must have the shapes of the params that `init` was given."
            )
        if isinstance(old, jax.Array) and jnp.result_type(new) != old.dtype:
            new = jnp.asarray(new, old.dtype)
        result = jnp.where(is_taken, new, jnp.zeros_like(new) if old is None else old)
        chosen[id(result)] = result, old
        return result

    token = _choose_leaf.set(choose_leaf)
    try:
        yield
    finally:
        _choose_leaf.reset(token)


def in_place(new: Tree, old: Tree) -> Tree:
    """`new`, or `old` if the step is skipped.

    The whole state goes through this after the step, so no part needs it. But XLA copies an array
    whose old value is read after the new one is made. Working on from this result avoids that.
    """
    return jax.tree.map(_choose_leaf.get(), new, old)


def or_zeros(increment: Tree) -> Tree:
    """As `in_place`, for an increment that the step itself goes on to read."""
    return jax.tree.map(lambda leaf: _choose_leaf.get()(leaf, None), increment)


def _is_for_cpu() -> bool:
    """Other compilers write several arrays in one loop, and a barrier would only hinder them."""
    return jax.default_backend() == "cpu"


def after(value: jax.Array, *reads: jax.Array) -> jax.Array:
    """`value`, once the finite `reads` are known, so that their inputs can be overwritten."""
    return sum((0 * read for read in reads), value)


def unshared(tree: Tree, users: int) -> tuple[Tree, ...]:
    """Copies that XLA takes for different arrays, at no cost.

    It would write a quotient, or the terms of a sum, to a temporary if two loops shared them.
    """
    if not _is_for_cpu():
        return (tree,) * users
    leaves, treedef = jax.tree.flatten(tree)
    # Leaf by leaf: under `shard_map`, a barrier types all that it holds as varying alike.
    rows = [jax.lax.optimization_barrier((leaf,) * users) for leaf in leaves]
    return tuple(jax.tree.unflatten(treedef, [row[i] for row in rows]) for i in range(users))


def written_out(value: jax.Array, above_one: jax.Array) -> jax.Array:
    """If loops share `value`, they read it from one temporary, and not what it is made of.

    XLA never repeats a division by an array, and cannot tell that this one is by 1. The
    negations give it a single reader, so that it stays inside a loop that alone needs it.
    """
    return -(-value / smaller(1, above_one)) if _is_for_cpu() else value


@jax.custom_jvp
def summable_root(value: jax.Array) -> jax.Array:
    """`root` of the size. XLA would write that to a temporary before it summed it."""
    return jnp.sqrt(jnp.abs(value))


summable_root.defjvps(lambda tangent, result, _: ratio(tangent / 2, result))


def settled(scalars: Tree) -> Tree:
    """`scalars`, worked out once. XLA would copy their whole derivation into every leaf's kernels.

    It fuses nothing across a branch.
    """
    (is_true,) = unshared(np.True_, 1)
    return branch(
        is_true,
        lambda: jax.lax.optimization_barrier(scalars),
        lambda: jax.tree.map(jnp.zeros_like, scalars),
    )


def entries(values: jax.Array) -> Sequence[jax.Array]:
    """`jnp.unstack`. XLA compiles a kernel for each index that it knows, so these are hidden."""
    if not (_is_for_cpu() and isinstance(values, jax.core.Tracer)):
        return jnp.unstack(values)
    indices = settled([np.uint32(index) for index in range(len(values))])
    return [jax.lax.dynamic_index_in_dim(values, index, keepdims=False) for index in indices]


def shrunk_sum(point: Tree, move: Tree, stretch: Tree, scale: Any) -> tuple[Tree, Tree]:
    """The increment to (point + move) / stretch, and that new point. `scale` is `Blocks.scale`.

    The increment is found from the new point, which can then overwrite the old one.
    """
    new = in_place(scale(1 / stretch, optax.tree.add(point, move)), point)
    return optax.tree.add(move, scale(1 - stretch, new)), new


def power(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`base ** exponent` for a base of 0 or more, in a form that XLA vectorises on CPU."""
    logarithm = jnp.log(jnp.where(base > 0, base, 1))
    return jnp.where(base > 0, jnp.exp(like(exponent, base) * logarithm), 0)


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


def weighted_sum(terms: jax.Array, weights: jax.Array) -> jax.Array:
    """Unlike a sum, a dot is not copied into each kernel that reads it: one for each leaf."""
    terms = jax.lax.optimization_barrier(terms)  # or XLA would turn it back into a sum
    return jnp.dot(terms, weights, precision=jax.lax.Precision.HIGHEST)
