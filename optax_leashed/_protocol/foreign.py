"""Transformations from outside this package, dressed as parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL, Granularity, named_blocks
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree, broadcast
from optax_leashed._protocol import bounds
from optax_leashed._protocol.adapter import Learner, transformation
from optax_leashed._protocol.bounds import Bound, Facts, Theorem, proof
from optax_leashed._protocol.feedback import Feedback
from optax_leashed._protocol.part import Part
from optax_leashed._protocol.states import check_rescalable

_FOREIGN = "an optimizer from elsewhere"


class ForeignState(NamedTuple):
    position: Tree  # None where no reduction asks for it
    inner: Any

    def point(self) -> Tree:
        return self.position

    def rescaled(self, factor: jax.Array) -> "ForeignState":
        check_rescalable(self.inner)
        return self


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


def opened(
    tx: Any,
    argument: str,
    *,
    needs_point: bool = True,
    project: Callable[[Tree, Axes], Tree] = lambda point, axes: point,
) -> Part:
    """The part inside `tx`, or else one whose point is the projected sum of its updates."""
    own = getattr(tx, "part", None)
    if isinstance(own, Part) and not (own.traits.get("lacks_point") and needs_point):
        return own
    name, declared = getattr(tx, "described", (_FOREIGN, {}))
    tx = checked(tx, argument)

    def init(params: Tree) -> ForeignState:
        return ForeignState(optax.tree.zeros_like(params) if needs_point else None, tx.init(params))

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        updates, inner = _update(tx, state, feedback)
        if not needs_point:
            return updates, ForeignState(None, inner)
        position = project(optax.tree.add(state.position, updates), feedback.axes)
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    gap: Bound | str = f"`{argument}` is {_FOREIGN}, to which only `learner` can give one"
    if isinstance(own, Part):
        gap = proof(own.name, None, [own._bound], False)
    elif name != _FOREIGN:
        is_proven = getattr(tx, "proof", None) is not None
        gap = f"`{name}` " + ("has a bound only by itself" if is_proven else "is a heuristic")
    traits = {"foreign": True, **declared} | ({} if needs_point else {"lacks_point": True})
    return Part(name, init, False, GLOBAL, traits, step, gap)


def as_part(tx: optax.GradientTransformation, *, needs_point: bool = True) -> Part:
    """Opens a transformation, so that a `reduction` can drive it.

    Args:
        tx: Any transformation. The point of one from outside this package is the sum of its
            updates, unless `learner` says better.
        needs_point: Pass `False` if you use only its increments. That sum is then not kept.

    Examples:
        >>> ol.as_part(ol.coin_betting()).needs_hints
        True
    """
    return opened(tx, "inner", needs_point=needs_point)


def _by_block(hint: Tree | None, feedback: Feedback) -> Tree | None:
    size = feedback.size
    return None if hint is None else jax.tree.map(jnp.full_like, size, broadcast(hint, size))


def _theorem(facts: Facts, r: jax.Array, given: Bound) -> jax.Array:
    if given.needs_hints:
        return given(bounds.with_first_hint(facts, None), r)
    # It never sees `size`, which under `dimension_free` is far from that of its gradient.
    return given(facts.but(first_hint=bounds.UNKNOWN_FIRST_HINT), r)


def learner(
    tx: optax.GradientTransformation,
    point: Callable[[Any], Tree],
    *,
    needs_hints: bool = False,
    bound: Theorem | None = None,
    granularity: Granularity | None = None,
) -> Learner:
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
        bound: Your theorem, for `certificate` and `regret_bound`, which take it on trust.
            `bound(facts, r)` gives the most regret of one block against any comparator within
            `r` of the start, on any run within those `Facts`. It may assume that no gradient
            is beyond the largest hint so far. The point must be 0 until a gradient is not.
            Bind hyperparameters with `jax.tree_util.Partial`, so that they may be traced.
        granularity: What a block is, which `bound` needs said: `"coordinate"` for a
            one-dimensional learner that runs on each entry, or `"leaf"` or `"global"` (the
            default) for one in the l_2 norm. It then gets one hint a block.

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
    given = proof("learner", bound, [], needs_hints)
    whole = proof("learner", _theorem, [given], needs_hints)
    if bound is not None and granularity is None:
        raise ValueError(
            'Say what `bound` is about: `granularity="coordinate"` for a one-dimensional learner, '
            'or `"global"` for one in the l_2 norm of all params.'
        )
    blocks = named_blocks(granularity or "global", "granularity")

    def init(params: Tree) -> ForeignState:
        inner = tx.init(params)
        # A copy, since two leaves that share a buffer cannot both be donated.
        return ForeignState(jax.tree.map(jnp.copy, point(inner)), inner)

    def step(state: ForeignState, feedback: Feedback) -> tuple[Tree, ForeignState]:
        if granularity is not None:
            hint, next_hint = (_by_block(h, feedback) for h in (feedback.hint, feedback.next_hint))
            feedback = feedback.but(hint=hint, next_hint=next_hint)
        _, inner = _update(tx, state, feedback)
        position = point(inner)
        return optax.tree.sub(position, state.position), ForeignState(position, inner)

    traits = {"vector": True} if granularity in ("global", "leaf") else {}
    return transformation(Part("learner", init, needs_hints, blocks, traits, step, whole))
