"""What a tracked run records for its bound: the sums of its gradients, its hints and its reach."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core import trees
from optax_leashed._core.arrays import Sum, discounted, or_else, ratio
from optax_leashed._core.blocks import GLOBAL, Blocks
from optax_leashed._core.protocol import Feedback, Part, initial_hint_of
from optax_leashed._core.trees import Tree, broadcast, same_shapes
from optax_leashed._paper.constrain import ConstrainState
from optax_leashed._paper.dimension_free import DimensionFreeState
from optax_leashed._paper.leash import LeashState
from optax_leashed._paper.remove_hints import HintState, given_hints
from optax_leashed._paper.unit_ball import BallState

TRUNCATING = HintState | LeashState


class Ledger(NamedTuple):
    """One number a block in each field. A `_carry` is the low half of a compensated sum."""

    loss: Tree  # the sum of <g, w>
    loss_carry: Tree
    first_hint: Tree  # the least, if hints come from several places
    hint: Tree  # H
    norms: Tree  # the sum of |g| / H
    norms_carry: Tree
    squares: Tree  # the sum of (|g| / H)**2
    squares_carry: Tree
    reach: Tree  # the longest leash, or else the largest |w|; infinite if the proof is void


class Scatter(NamedTuple):
    """The points played, each weighted by its gradient's squared norm."""

    mean: Tree
    variance: jax.Array

    def after(self, point: Tree, ledger: Ledger, feedback: Feedback) -> "Scatter":
        """Welford's update of a weighted mean and variance."""
        share = ratio(ratio(feedback.size, ledger.hint) ** 2, ledger.squares)
        gap = optax.tree.sub(point, self.mean)
        variance = (1 - share) * (self.variance + share * feedback.dot(gap, gap))
        return Scatter(optax.tree.add(self.mean, GLOBAL.scale(share, gap)), variance)


def lapses(part: Part, state: Any, feedback: Feedback) -> list[Any]:
    """The ways in which a part of the user's may have taken this round outside the proof."""
    found, played = list[Any](), state.point()
    for each in trees.nested(state, DimensionFreeState):
        if not isinstance(each.direction, BallState):  # it may have left the ball
            ball = Blocks("leaf" if each.magnitude.point().ndim else "global", part.granularity.p)
            found.append(jnp.any(feedback.norm(each.direction.point(), ball) > 1.0001))
    for each in trees.nested(state, ConstrainState):  # it takes the params for its own point
        is_alike = same_shapes(each.point(), played)
        found.append(not is_alike or feedback.norm(optax.tree.sub(each.point(), played)) > 0)
    return found


def _reach(state: Any, blocks: Blocks, feedback: Feedback) -> Tree:
    """Its radius if it is the paper's leash, or else its distance from the start, in each block."""
    is_leash = isinstance(state, LeashState) and state.length_carry is not None
    if same_shapes(reach := state.radius if is_leash else state.point(), feedback.size):
        return jax.tree.map(jnp.abs, reach)
    blocks = blocks if same_shapes(reach, feedback.grads) else GLOBAL
    return broadcast(feedback.norm(reach, blocks), feedback.size)


def _least(hints: Tree, feedback: Feedback) -> Tree:
    """The least that is not 0, in each block."""
    if same_shapes(hints, feedback.size):
        return hints
    inverse = trees.largest_entry(jax.tree.map(partial(ratio, 1), hints), feedback._round.axes)
    return broadcast(ratio(1, inverse), feedback.size)


def _least_positive(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.minimum(or_else(a, b), or_else(b, a))


def _infinite_if_over(size: jax.Array, hint: jax.Array) -> jax.Array:
    return jnp.where(size > hint * (1 + 4 * jnp.finfo(hint.dtype).eps), jnp.inf, 0 * hint)


@trees.leafwise
def _added(*leaves: jax.Array, discount: jax.Array, void: jax.Array) -> Ledger:
    (loss, size, first_hint, hint, reach), old = leaves[:5], Ledger(*leaves[5:])
    hint = jnp.maximum(old.hint, jnp.maximum(hint, size))
    return Ledger(
        *Sum(old.loss, old.loss_carry).times(discount).plus(loss),
        _least_positive(first_hint, old.first_hint),
        hint,
        *Sum(old.norms, old.norms_carry).rising(size, old.hint, hint),
        *Sum(old.squares, old.squares_carry).rising(size, old.hint, hint, 2),
        jnp.where(void > 0, jnp.inf, jnp.maximum(old.reach, reach)),
    )


def recorded(
    old: Ledger, part: Part, states: tuple[Any, Any], feedback: Feedback, is_void: jax.Array
) -> Ledger:
    """No outer fact implies the first hint or the reach of a part that truncates, so look at it."""
    (before, after), size, blocks, each = states, feedback.size, part.granularity, jax.tree.map
    firsts = [_least(x.largest_gradient, feedback) for x in trees.nested(after, TRUNCATING)]
    reaches = [_reach(x, blocks, feedback) for x in trees.nested(before, TRUNCATING) or [before]]
    next_hint = size
    if part.needs_hints:
        hint, next_hint = given_hints(old.hint, feedback, initial_hint_of(part))
        firsts, reaches = [*firsts, hint], [*reaches, each(_infinite_if_over, size, hint)]
    first_hint, hint = discounted((old.first_hint, old.hint), feedback.discount)
    first = reduce(partial(each, _least_positive), firsts or [each(or_else, first_hint, size)])
    new = feedback.dot(feedback.grads, before.point(), blocks), size, first, next_hint
    discount = 1 if feedback.discount is None else feedback.discount
    old = old._replace(first_hint=first_hint, hint=hint)
    reach = reduce(partial(each, jnp.maximum), reaches)
    return _added(*new, reach, *old, discount=discount, void=is_void)
