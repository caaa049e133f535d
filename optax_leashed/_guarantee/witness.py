"""What tracking has to see inside a stack: its hints, and how far it reaches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_leashed._numerics.scalars import or_else
from optax_leashed._numerics.trees import Tree, broadcast, same_shapes
from optax_leashed._protocol import Feedback, Part, first_given
from optax_leashed._protocol.states import figures, offering


def _truncations(state: Any) -> list[tuple[Tree, Tree]]:
    return [each.truncation() for each in offering(state, "truncation")]


def has_one_first_hint(state: Any, hints: Tree, needs_hints: bool) -> bool:
    """Otherwise the ledger holds only the least of several."""
    made = [largest for largest, _ in _truncations(state)]
    return all(same_shapes(each, hints) for each in made) and len(made) + needs_hints <= 1


def witnessed(state: Any, hints: Tree) -> dict[str, Tree]:
    """What the last state says exactly, if that is one number for each block, or for all."""
    found = figures(state)
    if all(same_shapes(each, hints) or getattr(each, "ndim", 1) == 0 for each in found.values()):
        return {name: broadcast(each, hints) for name, each in found.items()}
    return {}


def _least_by_block(hints: Tree, feedback: Feedback) -> Tree:
    if same_shapes(hints, feedback.size):
        return hints
    leaves = jax.lax.stop_gradient(jax.tree.leaves(hints))
    lows = [jnp.min(leaf, initial=jnp.inf, where=leaf > 0) for leaf in leaves]
    least = jnp.min(jnp.array(lows), initial=jnp.inf)
    least = jax.lax.pmin(least, feedback.axes) if feedback.axes else least
    return broadcast(jnp.where(jnp.isinf(least), 0, least), feedback.size)


def _least_positive(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.minimum(or_else(left, right), or_else(right, left))


def hints_and_reach(
    part: Part, before: Any, after: Any, first_hint: Tree, last_hint: Tree, feedback: Feedback
) -> tuple[Tree, Tree, Tree]:
    """For each block: the first hint, a hint, and the reach of this round.

    The first and last are measured where hints are made, since no outer fact implies them.
    """
    size, blocks, axes = feedback.size, part.blocks, feedback.axes
    initial_hint, truncates = part.traits.get("initial_hint"), "truncates" in part.traits

    def by_block(reach: Tree) -> Tree:
        if same_shapes(reach, size):
            return jax.tree.map(jnp.abs, reach)
        if same_shapes(reach, feedback.grads):
            return blocks.norm(reach, axes)
        return broadcast(feedback.norm(reach), size)

    def merged(merge: Any, trees: list[Tree]) -> Tree:
        return functools.reduce(functools.partial(jax.tree.map, merge), trees)

    firsts = [_least_by_block(made, feedback) for made, _ in _truncations(after) if truncates]
    reaches = [reach for _, reach in _truncations(before) if truncates] or [before.point()]
    reach = merged(jnp.maximum, [by_block(each) for each in reaches])
    for state in offering(before, "has_lapsed"):
        is_void = state.has_lapsed(before.point(), feedback)
        reach = jax.tree.map(functools.partial(jnp.where, is_void, jnp.inf), reach)

    hint = size if initial_hint is None else broadcast(initial_hint, size)
    if part.needs_hints:
        given = first_given(initial_hint, feedback.hint, feedback.next_hint)
        promised = jax.tree.map(or_else, last_hint, broadcast(given, size))
        reach = jax.tree.map(lambda d, n, h: jnp.where(n > h, jnp.inf, d), reach, size, promised)
        hint = merged(jnp.maximum, [promised, broadcast(feedback.next_hint, size)])
        firsts.append(promised)
    elif initial_hint is not None and len(firsts) == 1:
        firsts = [hint]
    first_size = jax.tree.map(or_else, first_hint, size)
    return merged(_least_positive, [first_hint, *(firsts or [first_size])]), hint, reach
