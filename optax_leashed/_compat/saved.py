"""Reads the nested dicts and lists that Flax and Orbax restore when they are given no target."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from optax_leashed._numerics.trees import Tree, is_key
from optax_leashed._protocol.states import is_variable

Reader = Callable[[Any, Any, str], Any]


def _key_name(key: Any) -> str:
    return str(next(getattr(key, a) for a in ("key", "name", "idx") if hasattr(key, a)))


def _one_level(node: Any) -> tuple[dict[str, Any], Any]:
    top = iter([False])
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(top, True))
    return {_key_name(path[0]): child for path, child in pairs if path}, treedef


def fields(saved: Any) -> dict[str, Any]:
    """What `saved` holds, by name. Formats differ on how, and whether, they keep empty nodes."""
    return {name: child for name, child in _one_level(saved)[0].items() if jax.tree.leaves(child)}


def mismatch(where: str, problem: str) -> ValueError:
    return ValueError(
        f"`{where}` {problem}. Pass the optimizer's state alone, with the params saved beside it "
        "and a `tx` built as it was then."
    )


def _array(model: Any, saved: Any, where: str) -> Any:
    if isinstance(saved, Mapping) and set(saved) == {"value"}:  # an NNX variable, from Orbax
        saved = saved["value"]
    if is_variable(saved):
        (saved,) = jax.tree.leaves(saved)
    if not hasattr(saved, "shape") and not np.isscalar(saved):
        raise mismatch(where, f"should be an array, but is a {type(saved).__name__}")
    if is_key(model) and not is_key(saved):
        saved = jax.random.wrap_key_data(saved, impl=jax.random.key_impl(model))
    if np.shape(saved) != np.shape(model):
        raise mismatch(where, f"has shape {np.shape(saved)}, but should have {np.shape(model)}")
    if not isinstance(model, jax.Array) or is_key(model):
        return saved
    # Optax's own states may have widened since `init`, so the saved dtype stands.
    dtype = getattr(saved, "dtype", model.dtype)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(f"`{where}` is {dtype}, and would lose digits. Set `jax_enable_x64`.")
    is_placed = not isinstance(model, jax.core.Tracer) and model.committed
    saved = saved if isinstance(saved, jax.Array) else np.asarray(saved, dtype)
    return jax.device_put(saved, model.sharding if is_placed else None)


def read_like(model: Tree, saved: Any, where: str, read_child: Reader) -> Tree:
    """`model`, with the values of `saved`. Nothing may be missing, and nothing left over."""
    if is_variable(model):
        return jax.tree.map(lambda leaf: _array(leaf, saved, where), model)
    if jax.tree_util.all_leaves([model]):
        return _array(model, saved, where)
    (children, treedef), found = _one_level(model), fields(saved)
    if jax.tree_util.all_leaves([saved]):
        raise mismatch(where, f"should hold {sorted(fields(model))}, but is one value")
    if found.keys() != fields(model).keys():
        raise mismatch(where, f"holds {sorted(found)}, but should hold {sorted(fields(model))}")
    return treedef.unflatten(
        read_child(child, found[name], f"{where}[{name!r}]") if name in found else child
        for name, child in children.items()
    )
