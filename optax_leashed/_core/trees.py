"""Pytrees of params, as real numbers in float32 or wider, and pytrees of states."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core.arrays import rounded
from optax_leashed._core.xla import computed_once

Tree = Any


def widen(tree: Tree) -> Tree:
    """Raises every leaf to float32 at least. A complex leaf gains a last axis of length 2."""

    def widen_leaf(leaf: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            return jnp.stack([leaf.real, leaf.imag], axis=-1)
        return leaf.astype(jnp.float64 if leaf.dtype == jnp.float64 else jnp.float32)

    return jax.tree.map(lambda leaf: widen_leaf(jnp.asarray(leaf)), tree)


def narrow(original: Any, leaf: jax.Array) -> jax.Array | None:
    """Undoes `widen`. What was `None` stays so."""
    if original is None:
        return None
    if jnp.iscomplexobj(original):
        leaf = jax.lax.complex(leaf[..., 0], leaf[..., 1])
    elif is_inexact(original):
        leaf = rounded(leaf, jnp.result_type(original))
    return leaf.astype(jnp.result_type(original))


def is_inexact(leaf: Any) -> bool:
    return is_number(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def is_number(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, numbers.Number)


def numbers_only(tree: Tree) -> Tree:
    """`None` in place of each function, string and PRNG key, such as Equinox's models hold."""
    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else None, tree)


def real_dtypes(tree: Tree) -> Tree:
    """The float type that holds each leaf, or each half of a complex one."""
    floats = jax.tree.map(lambda x: jnp.result_type(x) if is_inexact(x) else jnp.float32, tree)
    return jax.tree.map(lambda dtype: jnp.finfo(dtype).dtype, floats)


def widest_dtype(tree: Tree) -> Any:
    wide = any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(tree))
    return jnp.float64 if wide else jnp.float32


def same_layout(left: Tree, right: Tree, is_leaf: Callable[[Any], bool] | None = None) -> bool:
    layout: Any = jax.tree.structure(left, is_leaf)
    return layout == jax.tree.structure(right, is_leaf)


def same_shapes(left: Tree, right: Tree) -> bool:
    if not same_layout(left, right):
        return False
    return jax.tree.all(jax.tree.map(lambda a, b: jnp.shape(a) == jnp.shape(b), left, right))


def finite_part(tree: Tree) -> Tree:
    """A copy with 0 for each entry that is not finite."""
    # Not by `finite`: XLA would store what this then shared with the rules that call that.
    return jax.tree.map(lambda leaf: jnp.where(jnp.abs(leaf) < jnp.inf, leaf, 0), tree)


def counter() -> jax.Array:
    return jnp.zeros((), jnp.int32)


def count_if(condition: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.where(condition, optax.safe_increment(count), count)


def scalars(tree: Tree, *values: Any) -> list[jax.Array]:
    """In the widest dtype of `tree`. Each is new, since none can be donated twice."""
    return [jnp.array(value, widest_dtype(tree)) for value in values]


def largest_entry(tree: Tree, axes: tuple[Any, ...] = ()) -> jax.Array:
    peaks = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    peak = jnp.max(jnp.array(peaks), initial=0)
    return jax.lax.pmax(jax.lax.stop_gradient(peak), axes) if axes else peak


def broadcast(value: Tree, tree: Tree) -> Tree:
    """Gives each leaf of `tree` its own entry of `value`, which may be one number for all."""
    value = jax.tree.broadcast(value, tree)
    return jax.tree.map(lambda entry, leaf: jnp.asarray(entry, leaf.dtype), value, tree)


def leafwise(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Lifts an equation on arrays to trees. It gives an array or a tuple, and traces once a shape.

    Its keywords are numbers for all leaves, which it gets in the dtype of its first argument.
    """

    @jax.jit
    def on_leaf(leaves: Any, numbers: Any) -> Any:
        return rule(*leaves, **jax.tree.map(lambda x: x.astype(leaves[0].dtype), numbers))

    def on_trees(*trees: Tree, **numbers: Any) -> Any:
        treedef: Any = jax.tree.structure(trees[0])
        columns, numbers = map(treedef.flatten_up_to, trees), computed_once(numbers)
        rows = [on_leaf(row, numbers) for row in zip(*columns, strict=True)]
        model = rows[0] if rows else jax.eval_shape(on_leaf, [0.0] * len(trees), numbers)
        return jax.tree.map(lambda _, *leaves: treedef.unflatten(leaves), model, *rows)

    return on_trees


def unzipped(model: Tree, rows: Tree, count: int) -> list[Tree]:
    """From a tree like `model` with a tuple for each leaf, to so many trees."""
    return [jax.tree.map(lambda _, row, i=i: row[i], model, rows) for i in range(count)]


def children(node: Tree) -> list[Tree]:
    below_top = iter([False])
    return jax.tree.leaves(node, is_leaf=lambda _: next(below_top, True))


def outermost(tree: Tree, kind: Any) -> list[Any]:
    """The nodes of this type that are inside no other."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def nested(tree: Tree, kind: Any) -> list[Any]:
    """Every node of this type, however deep."""
    return [x for node in outermost(tree, kind) for x in (node, *nested(children(node), kind))]


def changed(tree: Tree, kind: Any, change: Callable[[Any], Any]) -> Tree:
    """With `change` applied to each outermost node of this type."""
    nodes, treedef = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, kind))
    return jax.tree.unflatten(treedef, [change(x) if isinstance(x, kind) else x for x in nodes])


def is_variable(node: Any) -> bool:
    # A Flax NNX variable, known by its methods since Flax is no dependency.
    return hasattr(node, "get_metadata") and hasattr(node, "replace")


def unwrapped(tree: Tree) -> Tree:
    """Replaces NNX variables with the arrays that they hold."""
    return jax.tree.map(lambda x: next(iter(jax.tree.leaves(x)), None), tree, is_leaf=is_variable)


def leaves_at(model: Tree, tree: Tree, name: str) -> Tree:
    """The leaves of `tree`, widened, at the paths that `model` has: a mask may hide the rest."""
    leaves = dict(jax.tree.leaves_with_path(unwrapped(tree)))

    def pick(path: Any, wanted: jax.Array) -> jax.Array:
        leaf = widen(leaves.get(path))
        if leaf is None or leaf.shape != wanted.shape:
            raise ValueError(
                f"The state expects `{name}{jax.tree_util.keystr(path)}` with shape "
                f"{wanted.shape}. Pass a tree like the one that the optimizer was given."
            )
        return rounded(leaf, real_dtypes(leaves[path]))  # under `jit`, they may not be yet

    return jax.tree.map_with_path(pick, model)
