"""Opens the state that any release saved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._compat import old_cocob, old_tuners
from optax_leashed._compat.saved import fields, mismatch, read_like
from optax_leashed._guarantee.cocob import TrackedCocob
from optax_leashed._networks.adam import AdamState
from optax_leashed._networks.cocob import CocobState
from optax_leashed._networks.soap import SoapState
from optax_leashed._networks.tune_scale import TunedState
from optax_leashed._numerics.trees import Tree, counter, same_layout
from optax_leashed._protocol import LearnerState
from optax_leashed._protocol.foreign import ForeignState, checked
from optax_leashed._reductions.audit import Audit
from optax_leashed._reductions.averaging import AverageState
from optax_leashed._reductions.dimension_free import DimensionFreeState
from optax_leashed._reductions.online_to_batch import BatchState


class _LagState(NamedTuple):
    """`with_averaging`, in release 0.1."""

    lag: Tree  # the average less the params
    steps: jax.Array
    inner: Any


def _from_lag(fresh: AverageState, saved: Any, where: str) -> AverageState:
    params = fresh.average  # as this part sees them: masked, flattened and widened
    old = read_like(_LagState(params, fresh.steps, fresh.inner), saved, where, _read)
    return fresh._replace(average=optax.tree.add(params, old.lag), steps=old.steps, inner=old.inner)


def _plain(state: Any, params: Tree, where: str) -> dict[str, Any]:
    """A dict of dicts of numbers, in which each of the `TREES` has the form of `params`."""

    def field(name: str, child: Any) -> Any:
        first, here = jax.tree.leaves(child)[0], f"{where}[{name!r}]"
        if name in old_tuners.TREES:
            is_unused = jnp.result_type(first) == jnp.int32  # `fine_params`, beside wide params
            return None if is_unused else read_like(params, child, here, _read)
        if name in ("base", "sides", "mean", "displacement", "descent"):
            return child
        is_number = fields(child).keys() <= {"value"}
        return jnp.asarray(first) if is_number else _plain(child, params, here)

    found = {name: field(name, child) for name, child in fields(state).items()}
    return {name: value for name, value in found.items() if value is not None}


def _migrated(migrate: Any, fresh: Any, saved: Any, params: Tree, where: str) -> dict[str, Any]:
    try:
        return migrate(_plain(saved, params, where), _plain(fresh, params, where))
    except KeyError as error:
        raise mismatch(where, f"lacks {error}") from None


def _as_learner(saved: Any) -> dict[str, Any]:
    """Up to 0.3, our transformations kept no count of skipped steps inside one another."""
    return {"skipped_steps": counter(), "inner": saved}


def _from_old_tuner(fresh: TunedState, saved: Any, where: str) -> TunedState:
    new = _migrated(old_tuners.tuner, fresh, saved, fresh.displacement, where)
    held = fields(new["base"]).get("inner")
    if isinstance(fresh.base, LearnerState) and "skipped_steps" not in fields(held):
        new["base"] = _as_learner(new["base"])
    elif fields(new["base"]).keys() == {"inner"}:  # around an optimizer from elsewhere
        new["base"] = held
    return read_like(fresh, new, where, _read)


class _OldAudit(NamedTuple):
    """In release 0.2."""

    expected_params: Tree
    interpolation: jax.Array
    lapses: jax.Array


def _from_old_audit(fresh: BatchState, new: Audit, saved: Any, where: str) -> BatchState:
    model: Any = _OldAudit(new.expected_params, new.interpolation, new.lapses)
    state = read_like(fresh._replace(audit=model), saved, where, _read)
    # Nothing says how far the last update was rounded, so the next step is taken on trust.
    leeway = jax.tree.map(lambda leaf: leaf + jnp.finfo(leaf.dtype).max, new.leeway)
    start = optax.tree.sub(state.iterate, state.point())
    # The interpolation is today's, which may differ: the audit counts what the change costs.
    old: Any = state.audit
    kept = {"expected_params": old.expected_params, "lapses": old.lapses}
    return state._replace(audit=new._replace(start=start, leeway=leeway, **kept))


def _stack(saved: Any, params: Tree, where: str) -> dict[str, Any]:
    """What a stack's states hold, the outermost first. Each tree has the form of `params`."""

    def field(name: str, child: Any, here: str) -> Any:
        first, found = jax.tree.leaves(child)[0], fields(child)
        if name in old_cocob.RECORDS:
            wanted = found.keys() - {"hint", "norms"}  # a ledger's
            return {key: field(key, found[key], f"{here}[{key!r}]") for key in wanted}
        if name in ("loss", "loss_carry"):  # one number a block, whatever the blocks were
            return optax.tree.sum(child)
        if found.keys() <= {"value"} and not jnp.ndim(first):
            return jnp.asarray(first)
        return read_like(params, child, here, _read) if name in old_cocob.TREES else None

    found = fields(saved)
    inner = _stack(found.pop("inner"), params, f"{where}['inner']") if "inner" in found else {}
    if jnp.result_type(*jax.tree.leaves(found.get("fine_params", 0))) == jnp.int32:
        found.pop("fine_params", None)  # unused, beside wide params
    return inner | {name: field(name, x, f"{where}[{name!r}]") for name, x in found.items()}


def _as_dicts(state: Any) -> Any:
    nested = "bettors", "wealth", "window", "spikes", "facts"
    return {name: _as_dicts(x) if name in nested else x for name, x in state._asdict().items()}


def _from_old_cocob(fresh: CocobState | TrackedCocob, saved: Any, where: str) -> Any:
    inner = fresh.inner if isinstance(fresh, TrackedCocob) else fresh
    params = inner.average_params()
    if not jax.tree.leaves(params):
        return fresh  # an empty group of a partition has learned nothing
    old = _stack(saved, params, where)
    if ("ledger" in old) != (inner is not fresh):
        raise mismatch(where, "was tracked, or not, unlike `tx`")
    try:
        new = old_cocob.cocob(old, _as_dicts(inner), params)
        if inner is not fresh:
            new = old_cocob.tracked(old, _as_dicts(fresh), params) | {"inner": new}
    except KeyError as error:
        raise mismatch(where, f"lacks {error}") from None
    return read_like(fresh, new, where, _read)


def _read_factor(fresh: Any, saved: Any, where: str) -> Any:
    """A factor of `dimension_free` is given its own point in place of the params."""
    point = _read(fresh, saved, where).point()

    def is_tuned(node: Any) -> bool:
        return isinstance(node, TunedState)

    def rebase(node: Any) -> Any:
        fits = is_tuned(node) and same_layout(node.mean, point)
        return node._replace(mean=point) if fits else node

    return _read(jax.tree.map(rebase, fresh, is_leaf=is_tuned), saved, where)


def _read(fresh: Any, saved: Any, where: str) -> Any:
    found = fields(saved)
    is_tuner = isinstance(fresh, TunedState) and found.keys() & {"inner", "allowance"}
    is_direction = isinstance(fresh, AdamState | SoapState) and found.keys() & {"rms", "glide"}
    if (is_tuner or is_direction) and not jax.tree.leaves(fresh[0]):
        return fresh  # an empty group of a partition has learned nothing
    if is_tuner:
        return _from_old_tuner(fresh, saved, where)
    if is_direction:
        saved = _migrated(old_tuners.direction, fresh, saved, fresh[0], where)
    is_wrapped = isinstance(fresh, ForeignState) and isinstance(fresh.inner, LearnerState)
    if is_wrapped and fresh.position is None and "skipped_steps" not in fields(found.get("inner")):
        saved = {"inner": _as_learner(saved)}
    if isinstance(fresh, AverageState) and fields(saved).keys() <= {*_LagState._fields}:
        return _from_lag(fresh, saved, where)
    is_audited = isinstance(fresh, BatchState) and fresh.audit is not None
    if is_audited and fields(fields(saved).get("audit")).keys() == {*_OldAudit._fields}:
        return _from_old_audit(fresh, fresh.audit, saved, where)
    if isinstance(fresh, CocobState | TrackedCocob) and not found.keys() & {"bettors", "facts"}:
        return _from_old_cocob(fresh, saved, where)
    is_product = isinstance(fresh, DimensionFreeState)
    return read_like(fresh, saved, where, _read_factor if is_product else _read)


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
    return _read(checked(tx, "tx").init(params), saved, "saved")
