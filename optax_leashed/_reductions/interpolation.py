"""The interpolated average of `online_to_batch` and `tune_scale`, and its landing.

With z the iterate, c the share of the newest iterate, and b the interpolation:

    x_t = x_{t-1} + c_t (z_t - x_{t-1})
    the params are b x_t + (1 - b) z_t

z is not stored: x follows the params that `update` is given, and the two imply it. A state that
uses this has the fields `average`, `allowance`, `late_steps` and `steps`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import in_place, or_zeros, unshared
from optax_leashed._numerics.rounding import dither, dithered_add, finite_part, rounded, towards
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback
from optax_leashed._reductions import interference


class Averaged(NamedTuple):
    """A round, once the average has taken in the params."""

    average: Tree  # x_t
    lead: Tree  # z_t - x_t
    foreign: jax.Array  # the share of the params' gap from x that our updates do not explain
    spare: jax.Array  # what is left of the allowance
    is_due: jax.Array  # whether this is step `total_steps`, or a later one
    is_late: jax.Array  # whether it is a later one

    def pace(self, next_share: jax.Array) -> jax.Array:
        """The factor on the iterate's step. Late ones are short, to keep the params by x."""
        return jnp.where(self.is_late, jnp.sqrt(next_share), 1)


def _calls(state: Any, feedback: Feedback) -> jax.Array:
    return optax.safe_increment(state.steps) + feedback.skipped_steps


def averaged(
    state: Any, feedback: Feedback, b: jax.Array, share: jax.Array, total_steps: ArrayLike | None
) -> Averaged:
    """The params lie 1 - b + b c of the way from x_{t-1} to z_t, and x_t lies c of the way."""
    rate = share / (1 - b + b * share)
    found = interference.finite_squared_gap(feedback.params, state.average, feedback.axes)
    # Momentum would carry a move that it did not make much further, so x closes that gap.
    foreign = 1 - interference.explained_share(state.allowance, found)
    move = jnp.where(state.steps == 0, 1, rate + foreign * (1 - rate))
    params = finite_part(*unshared(feedback.params, 1))
    # An average that stalled even a few floats short would be worse than its certificate says.
    moved = towards(state.average, params, move, state.steps, dithers_under=1)
    average = in_place(moved, state.average)
    lead = GLOBAL.scale(ratio(1, 1 - b), optax.tree.sub(finite_part(feedback.params), average))
    spare = (1 - rate) * interference.unused(state.allowance, found)
    is_due = jnp.array(False)
    if total_steps is not None:
        is_due = _calls(state, feedback) >= like(total_steps, state.steps)
    return Averaged(average, lead, foreign, spare, is_due, is_due & (state.late_steps > 0))


def interpolated(
    state: Any, now: Averaged, feedback: Feedback, increment: Tree, b: jax.Array, share: jax.Array
) -> tuple[Tree, Any]:
    """The updates, given the iterate's `increment` and the next round's share, and the state."""
    params, steps = finite_part(feedback.params), optax.safe_increment(state.steps)
    pull, shift = b * share, dither(steps)
    updates = optax.tree.add(GLOBAL.scale(1 - b + pull, increment), GLOBAL.scale(pull, now.lead))
    updates = jax.tree.map(lambda y, u: dithered_add(y, u, shift) - y, params, updates)
    to_average = optax.tree.sub(now.average, params)
    updates = or_zeros(optax.tree.where(now.is_due & ~now.is_late, to_average, updates))
    reached = optax.tree.add(feedback.params, updates)
    return updates, state._replace(
        average=now.average,
        allowance=now.spare + interference.finite_squared_gap(reached, now.average, feedback.axes),
        late_steps=jnp.where(now.is_due, optax.safe_increment(state.late_steps), 0),
        steps=steps,
    )


def landing(total_steps: ArrayLike | None) -> Callable[[Any, Feedback], Tree] | None:
    """The trait `if_skipped`: step `total_steps` takes the params to x even if it is skipped."""
    if total_steps is None:
        return None

    def updates(state: Any, feedback: Feedback) -> Tree:
        is_due = (state.steps > 0) & (_calls(state, feedback) == like(total_steps, state.steps))

        def update(mean: jax.Array, param: jax.Array, dtype: jnp.dtype) -> jax.Array:
            return jnp.where(is_due & jnp.isfinite(param), rounded(mean, dtype) - param, 0)

        return jax.tree.map(update, state.average, feedback.params, feedback.param_dtypes)

    return updates
