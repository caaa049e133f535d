"""Optax transformations that are no parts, dressed as parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core import trees
from optax_leashed._core.blocks import Granularity
from optax_leashed._core.protocol import Feedback, Part, reduction
from optax_leashed._core.transformation import LearnerState
from optax_leashed._core.trees import Tree, broadcast

_FOREIGN = "an optimizer from elsewhere"


class ForeignState(NamedTuple):
    position: Tree  # None where no reduction asks for it
    inner: Any

    def point(self) -> Tree:
        return self.position


def checked(tx: Any, argument: str) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(tx, "init") and hasattr(tx, "update")):
        advice = " Did you forget to call it?" if callable(tx) else ""
        raise TypeError(f"`{argument}` must be an Optax transformation, got {tx!r}.{advice}")
    return optax.with_extra_args_support(tx)


def _update(tx: Any, state: Any, feedback: Feedback) -> tuple[Tree, Any]:
    ours = {name: getattr(feedback, name) for name in ("hint", "next_hint", "discount")}
    ours["axis_name"] = feedback._round.axes or None
    given = {**feedback._round.extra_args, **{k: v for k, v in ours.items() if v is not None}}
    return tx.update(feedback.grads, state, feedback.params, **given)


def init_as_alone(tx: Any, params: Tree) -> Any:
    """Our optimizers in `tx` see half precision, for which they keep master weights."""
    wide, dtypes = trees.widen(params), trees.real_dtypes(params)
    state = tx.init(wide)
    has_halves = any(dtype.itemsize < 4 for dtype in jax.tree.leaves(dtypes))
    if not (has_halves and trees.outermost(state, LearnerState)):
        return state
    ours = iter(trees.outermost(tx.init(jax.tree.map(jnp.astype, wide, dtypes)), LearnerState))
    return trees.changed(state, LearnerState, lambda _: next(ours))


def update_as_alone(tx: Any, state: Any, feedback: Feedback) -> tuple[Tree, Any]:
    """With the params in their own dtypes, and the skipped steps, which `total_steps` counts."""

    def told(state: Any, skips: jax.Array) -> Any:
        return trees.changed(state, LearnerState, lambda x: LearnerState(x[0] + skips, x.inner))

    now, params = feedback._round, feedback.params
    params = None if params is None else jax.tree.map(jnp.astype, params, now.dtypes)
    updates, state = _update(tx, told(state, now.skipped_steps), feedback.but(params=params))
    return updates, told(state, -now.skipped_steps)


def part_of(
    tx: Any, argument: str, keeps_point: bool = True, project: Callable[..., Tree] | None = None
) -> Part:
    """The part inside `tx`, or else one whose point is the projected sum of its updates."""
    if isinstance(source := getattr(tx, "source", None), Part):
        return source
    name, tx = getattr(tx, "name", _FOREIGN), checked(tx, argument)

    def init(params: Tree) -> ForeignState:
        return ForeignState(optax.tree.zeros_like(params) if keeps_point else None, tx.init(params))

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        updates, inner = _update(tx, state.inner, feedback)
        if not keeps_point:
            return updates, ForeignState(None, inner)
        position = optax.tree.add(state.position, updates)
        position = project(position, feedback) if project else position
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    gap = f"`{argument}` is {_FOREIGN}, to which only `learner` can give one"
    if name != _FOREIGN:
        is_proven = name in ("online_to_batch", "leashed_cocob")
        gap = f"`{name}` " + ("has a bound only by itself" if is_proven else "is a heuristic")
    return reduction(name, None, init, step, bound=gap).source


def as_part(tx: optax.GradientTransformation) -> Part:
    """Opens any transformation, so that a `reduction` can drive it.

    The point of one from outside this package is the sum of its updates.

    Examples:
        >>> ol.as_part(ol.coin_betting()).needs_hints
        True
    """
    return part_of(tx, "inner")


def learner(
    tx: optax.GradientTransformation,
    point: Callable[[Any], Tree],
    *,
    needs_hints: bool = False,
    bound: Callable[..., jax.Array] | None = None,
    granularity: Granularity | None = None,
    takes_discount: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Makes a learner of your own stackable under the reductions.

    Its updates are ignored, and its point is read from its state: a sum of updates would lose
    precision when the point ranges over orders of magnitude, as a bettor's does.

    Args:
        tx: Your learner, as an Optax transformation.
        point: From `tx`'s state to the current point, as a tree like the params. It is measured
            from where the params started, and must be 0 until a gradient is not.
        needs_hints: Whether `tx.update` must be given `hint=`, a bound on this gradient, and
            `next_hint=`, a bound on the next. Both are 0 until a gradient is not.
        bound: Your theorem, which is taken on trust. `bound(facts, r)` gives the most regret of
            one block against any comparator within `r` of the start, on any run within those
            `Facts`. It may assume that no gradient is beyond the largest hint so far.
        granularity: What a block is, which `bound` needs said: `"coordinate"` for a
            one-dimensional learner that runs on each entry, or `"leaf"` or `"global"` for one in
            the l_2 norm. It then gets one hint a block.
        takes_discount: Whether `tx.update` applies `discount=`, which `memory` needs.

    Examples:
        >>> total = optax.GradientTransformation(jnp.zeros_like, lambda g, s, _: (g, s + g))
        >>> ol.play(ol.leash(ol.learner(total, jnp.negative), k=1.0), -jnp.ones(4)).iterates
        Array([0. , 0.5, 1. , 1.5], dtype=float32)
    """
    tx = checked(tx, "tx")
    if not callable(point):
        raise TypeError(f"`point` must be a function of the state, got {point!r}.")
    if bound is not None and granularity is None:
        raise ValueError(
            'Say what `bound` is about: `granularity="coordinate"` for a one-dimensional learner, '
            'or `"global"` for one in the l_2 norm of all params.'
        )

    def init(params: Tree) -> ForeignState:
        inner = tx.init(params)
        # A copy, since two leaves that share a buffer cannot both be donated.
        return ForeignState(jax.tree.map(jnp.copy, point(inner)), inner)

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        for name in ("hint", "next_hint"):
            if granularity is not None and (hint := getattr(feedback, name)) is not None:
                each = jax.tree.map(jnp.full_like, feedback.size, broadcast(hint, feedback.size))
                feedback = feedback.but(**{name: each})
        _, inner = _update(tx, state.inner, feedback)
        position = point(inner)
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    flags: Any = {"needs_hints": needs_hints, "takes_discount": takes_discount}
    return reduction("learner", None, init, step, bound=bound, granularity=granularity, **flags)
