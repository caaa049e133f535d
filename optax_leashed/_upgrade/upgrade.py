"""Reads the nested dicts and lists that Flax and Orbax restore when they are given no target."""

from typing import Any

import jax
import numpy as np
import optax

from optax_leashed._core.foreign import checked
from optax_leashed._core.trees import Tree, is_number, is_variable
from optax_leashed._upgrade.releases import RELEASES


def _one_level(node: Any) -> tuple[dict[str, Any], Any]:
    top = iter([False])
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(top, True))
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, treedef


def _plain(node: Any) -> Any:
    """Dicts of arrays. Formats differ on whether they keep empty nodes, and NNX's `value`s."""
    if is_variable(node) or jax.tree_util.all_leaves([node]):
        return next(iter(jax.tree.leaves(node)), {})
    found = {name: _plain(child) for name, child in _one_level(node)[0].items()}
    found = {name: child for name, child in found.items() if not isinstance(child, dict) or child}
    return found["value"] if found.keys() == {"value"} else found


def _mismatch(where: str, problem: str) -> ValueError:
    return ValueError(
        f"`{where}` {problem}. Pass the optimizer's state alone, with the params saved beside it "
        "and a `tx` built as it was then."
    )


def _array(model: Any, saved: Any, where: str) -> Any:
    if not hasattr(saved, "shape") and not np.isscalar(saved):
        raise _mismatch(where, f"should be an array, but is a {type(saved).__name__}")
    if isinstance(model, jax.Array) and not is_number(model) and is_number(saved):
        saved = jax.random.wrap_key_data(saved, impl=jax.random.key_impl(model))
    if np.shape(saved) != np.shape(model):
        raise _mismatch(where, f"has shape {np.shape(saved)}, but should have {np.shape(model)}")
    if not isinstance(model, jax.Array) or not is_number(model):
        return saved
    # Optax's own states may have widened since `init`, so the saved dtype stands.
    dtype = getattr(saved, "dtype", model.dtype)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(f"`{where}` is {dtype}, and would lose digits. Set `jax_enable_x64`.")
    is_placed = not isinstance(model, jax.core.Tracer) and model.committed
    saved = saved if isinstance(saved, jax.Array) else np.asarray(saved, dtype)
    return jax.device_put(saved, model.sharding if is_placed else None)


def _migrated(model: Any, saved: dict[str, Any], fresh: dict[str, Any], where: str) -> Any:
    if "lag" in saved:  # 0.1 added this to the params
        params = fresh.get("mean", fresh.get("average", saved["lag"]))
        _read(params, saved["lag"], f"{where}['lag']")
    has_no_start = saved.keys() >= {"audit", "iterate"} and "start" not in saved["audit"]
    if has_no_start and hasattr(model.inner, "iterate"):
        # 0.2 kept no start, and only today's inner state can say where its point is.
        point = _plain(_read(model.inner.inner, saved["inner"], f"{where}['inner']").point())
        saved["audit"]["start"] = optax.tree.sub(saved["iterate"], point)
    try:
        for release in RELEASES:
            saved = release(saved, fresh)
    except (KeyError, TypeError, ValueError) as error:
        raise _mismatch(where, f"is no release's state for these params: {error!r}") from None
    return _plain(saved)


def _read(model: Tree, saved: Any, where: str) -> Tree:
    """`model`, with the values of `saved`. Nothing may be missing, and nothing left over."""
    if not isinstance(fresh := _plain(model), dict):
        return jax.tree.map(lambda leaf: _array(leaf, saved, where), model)
    if not isinstance(saved, dict):
        raise _mismatch(where, f"should hold {sorted(fresh)}, but is one value")
    children, treedef = _one_level(model)
    if children.keys() == {"value"}:
        return treedef.unflatten([_read(children["value"], saved, where)])
    if (saved := _migrated(model, saved, fresh, where)).keys() != fresh.keys():
        raise _mismatch(where, f"holds {sorted(saved)}, but should hold {sorted(fresh)}")
    return treedef.unflatten(
        _read(child, saved[name], f"{where}[{name!r}]") if name in saved else child
        for name, child in children.items()
    )


def upgrade(saved: Any, tx: optax.GradientTransformation, params: Tree) -> Any:
    """Turns the optimizer state that any release saved into today's state for `tx`.

    `eval_params` gives what it gave then, and training carries on. Current state passes through.
    Anything missing, left over or of the wrong shape raises a `ValueError` that says where.

    Args:
        saved: The optimizer's state, however chained or partitioned, as
            `flax.serialization.msgpack_restore` or Orbax gives it when there is no target.
        tx: The whole optimizer, built as it was for that run.
        params: The params saved with that state, as `tx.init` takes them: 0.1 kept its average as
            an offset from them. The result is sharded as `tx.init(params)` is.

    Examples:
        >>> from flax import serialization
        >>> tx = ol.with_averaging(optax.sgd(1.0))
        >>> run = ol.play(tx, -jnp.ones(3))
        >>> saved = serialization.msgpack_restore(serialization.to_bytes(run.state))
        >>> print(ol.eval_params(ol.upgrade(saved, tx, run.params), run.params))
        1.0
    """
    return _read(checked(tx, "tx").init(params), _plain(saved), "saved")
