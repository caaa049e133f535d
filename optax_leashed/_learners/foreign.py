"""Transformations from outside this package, dressed as parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback, Part, transformation

FOREIGN = "an optimizer from elsewhere"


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


def _update(tx: Any, state: ForeignState, feedback: Feedback) -> tuple[Tree, Any]:
    ours = {"hint": feedback.hint, "next_hint": feedback.next_hint}
    ours["axis_name"] = feedback.axes or None
    given = {name: value for name, value in ours.items() if value is not None}
    return tx.update(feedback.grads, state.inner, feedback.params, **feedback.extra_args, **given)


def as_part(
    tx: Any,
    argument: str,
    *,
    needs_point: bool = True,
    project: Callable[[Tree, Axes], Tree] = lambda point, axes: point,
) -> Part:
    """The part inside `tx`, or else one whose point is the projected sum of its updates."""
    own = getattr(tx, "part", None)
    if isinstance(own, Part) and (own.has_point or not needs_point):
        return own
    tx = checked(tx, argument)

    def init(params: Tree) -> ForeignState:
        return ForeignState(optax.tree.zeros_like(params) if needs_point else None, tx.init(params))

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        updates, inner = _update(tx, state, feedback)
        if not needs_point:
            return updates, ForeignState(None, inner)
        position = project(optax.tree.add(state.position, updates), feedback.axes)
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    return Part(FOREIGN, init, step, GLOBAL, has_point=needs_point)


def learner(
    tx: optax.GradientTransformation,
    point: Callable[[Any], Tree],
    *,
    needs_hints: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Makes a learner of your own stackable under the reductions.

    A reduction accepts any Optax transformation, and finds its point by summing its updates.
    That sum loses precision when the point swings over orders of magnitude, as a bettor's does.
    With `learner`, the point is read from your state and the updates you return are ignored:

        update = point(new_state) - point(state)

    Args:
        tx: Your learner, as an Optax transformation.
        point: Gives the current point from `tx`'s state, as a tree like the params. It is
            measured from where the params started, so it is 0 after `init`.
        needs_hints: Whether `tx.update` must be given `hint=`, a bound on this gradient, and
            `next_hint=`, a bound on the next. Both are 0 until a gradient is not.

    Examples:
        >>> def update(grads, total, params=None):
        ...     return grads, total + grads
        >>> follow_the_sum = ol.learner(
        ...     optax.GradientTransformation(jnp.zeros_like, update), lambda total: -total
        ... )
        >>> ol.play(ol.leash(follow_the_sum, k=1.0), -jnp.ones(4)).iterates
        Array([0. , 0.5, 1. , 1.5], dtype=float32)
    """
    tx = checked(tx, "tx")
    if not callable(point):
        raise TypeError(f"`point` must be a function of the state, got {point!r}.")

    def init(params: Tree) -> ForeignState:
        inner = tx.init(params)
        # A copy, since two leaves that share a buffer cannot both be donated.
        return ForeignState(jax.tree.map(jnp.copy, point(inner)), inner)

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        _, inner = _update(tx, state, feedback)
        position = point(inner)
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    return transformation(Part("learner", init, step, needs_hints=needs_hints))
