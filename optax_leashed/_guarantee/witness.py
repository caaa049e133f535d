"""What tracking has to see inside a stack: its hints, and how far it reaches."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._learners.earned_betting import EarnedState
from optax_leashed._numerics.scalars import least_positive
from optax_leashed._numerics.trees import Tree, broadcast, same_layout
from optax_leashed._part import Feedback, Part
from optax_leashed._reductions.constrain import ConstrainState
from optax_leashed._reductions.dimension_free import DimensionFreeState
from optax_leashed._reductions.hints import HintState
from optax_leashed._reductions.lean_leash import Bettors, LeanLeashState
from optax_leashed._reductions.leash import LeashState
from optax_leashed._reductions.steady import SteadyState
from optax_leashed._states import nested_states


def _hint_makers(state: Any) -> list[HintState | LeashState | LeanLeashState]:
    return nested_states(state, HintState | LeashState | LeanLeashState)


def _has_shapes(tree: Tree, model: Tree) -> bool:
    return same_layout(tree, model) and jax.tree.all(
        jax.tree.map(lambda a, b: a.shape == b.shape, tree, model)
    )


def has_one_first_hint(state: Any, hints: Tree, needs_hints: bool) -> bool:
    """Otherwise the ledger holds only the least of several."""
    makers = _hint_makers(state)
    fit = all(_has_shapes(maker.largest_gradient, hints) for maker in makers)
    return fit and len(makers) + needs_hints <= 1


def witnessed(state: Any, hints: Tree) -> dict[str, Tree]:
    """What the last state says exactly, where it holds one tanh bettor a block."""
    bettors: list[Bettors] = nested_states(state, Bettors)
    if len(bettors) != 1 or not _has_shapes(bettors[0].hint, hints):
        return {}
    (held,) = bettors
    figures = {"hint": held.hint, "drift": held.drift, "norms": held.norms}
    if isinstance(held, EarnedState) and held.books is not None:
        (steady,) = nested_states(state, SteadyState)
        figures |= {"cuts": broadcast(steady.spikes.cuts, hints)}
        figures |= {"wealth": broadcast(held.wealth, hints)}
        figures |= {"norms": held.sizes(), "winnings": held.winnings, "won": held.books.won}
        figures |= {"whole_drift": held.books.drift}
    return figures


def _least_by_block(hints: Tree, feedback: Feedback) -> Tree:
    if _has_shapes(hints, feedback.size):
        return hints
    leaves = jax.lax.stop_gradient(jax.tree.leaves(hints))
    lows = [jnp.min(leaf, initial=jnp.inf, where=leaf > 0) for leaf in leaves]
    least = jnp.min(jnp.array(lows), initial=jnp.inf)
    least = jax.lax.pmin(least, feedback.axes) if feedback.axes else least
    return broadcast(jnp.where(jnp.isinf(least), 0, least), feedback.size)


def _breaches(part: Part, state: Any, feedback: Feedback) -> Iterator[jax.Array]:
    """What the theorems assume of the points played, and a user's part can break."""
    for product in nested_states(state, DimensionFreeState):
        yield product.has_left_the_ball(part.blocks.p, feedback.axes)
    # `constrain` takes the params for its own point, so no part over it may move them.
    for held in nested_states(state, ConstrainState):
        if held is state:
            continue
        own, played = held.point(), state.point()
        if _has_shapes(own, played):
            yield feedback.norm(optax.tree.sub(own, played)) > 0
        else:
            yield jnp.array(True)


def _or_else(hint: jax.Array, other: jax.Array) -> jax.Array:
    return jnp.where(hint > 0, hint, other)


def hints_and_reach(
    part: Part, before: Any, after: Any, first_hint: Tree, last_hint: Tree, feedback: Feedback
) -> tuple[Tree, Tree, Tree]:
    """For each block: the first hint, a hint, and the reach of this round.

    The first and last are measured where hints are made, since no outer fact implies them.
    """
    size, blocks, axes = feedback.size, part.blocks, feedback.axes
    initial_hint, truncates = part._traits.initial_hint, part._traits.truncates

    def by_block(reach: Tree) -> Tree:
        if _has_shapes(reach, size):
            return jax.tree.map(jnp.abs, reach)
        if _has_shapes(reach, feedback.grads):
            return blocks.norm(reach, axes)
        return broadcast(feedback.norm(reach), size)

    def merged(merge: Any, trees: list[Tree]) -> Tree:
        return functools.reduce(functools.partial(jax.tree.map, merge), trees)

    firsts = [
        _least_by_block(s.largest_gradient, feedback) for s in _hint_makers(after) if truncates
    ]
    reaches = [s.reach() for s in _hint_makers(before) if truncates] or [before.point()]
    reach = merged(jnp.maximum, [by_block(each) for each in reaches])
    for is_void in _breaches(part, before, feedback):
        reach = jax.tree.map(functools.partial(jnp.where, is_void, jnp.inf), reach)

    hint = size if initial_hint is None else broadcast(initial_hint, size)
    if part.needs_hints:
        given = next(h for h in (initial_hint, feedback.hint, feedback.next_hint) if h is not None)
        promised = jax.tree.map(_or_else, last_hint, broadcast(given, size))
        reach = jax.tree.map(lambda d, n, h: jnp.where(n > h, jnp.inf, d), reach, size, promised)
        hint = merged(jnp.maximum, [promised, broadcast(feedback.next_hint, size)])
        firsts.append(promised)
    elif initial_hint is not None and len(firsts) == 1:
        firsts = [hint]
    first_size = jax.tree.map(_or_else, first_hint, size)
    return merged(least_positive, [first_hint, *(firsts or [first_size])]), hint, reach
