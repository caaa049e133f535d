"""The interpolated average of `online_to_batch`, and its landing.

With z the iterate, c the share of the newest iterate, and b the interpolation:

    x_t = x_{t-1} + c_t (z_t - x_{t-1})
    the params are b x_t + (1 - b) z_t

z is not stored: x follows the params that `update` is given, and the two imply it. A state that
uses this has the fields `average`, `allowance`, `late_steps` and `steps`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import totals
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.rounding import dither, dithered_add, towards
from optax_leashed._numerics.scalars import finite, like, ratio, root
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol import Feedback, required_params

# Params this many times as far from the average as the updates took them were put there.
_JUMP = 2.0


class Averaged(NamedTuple):
    """A round, once the average has taken in the params."""

    average: Tree  # x_t
    lead: Tree  # z_t - x_t
    extent: jax.Array  # the largest entry of the params
    spare: jax.Array  # what is left of the allowance
    is_due: jax.Array  # whether this is step `total_steps`, or a later one
    is_late: jax.Array  # whether it is a later one
    lands: jax.Array | None  # whether it takes the params to x; None with no `total_steps`

    def pace(self, next_share: jax.Array) -> jax.Array:
        """The factor on the iterate's step. Late ones are short, to keep the params by x."""
        return jnp.where(self.is_late, jnp.sqrt(next_share), 1)


def _gap(param: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (finite(param) - mean) ** 2, jnp.abs(finite(param))


@leafwise
def _lead(mean: jax.Array, param: jax.Array, *, factor: jax.Array) -> jax.Array:
    return factor * (finite(param) - mean)


def averaged(
    state: Any, feedback: Feedback, b: jax.Array, share: jax.Array, total_steps: ArrayLike | None
) -> Averaged:
    """The params lie 1 - b + b c of the way from x_{t-1} to z_t, and x_t lies c of the way."""
    params, allowance = required_params(feedback), state.allowance
    rate = share / (1 - b + b * share)
    found, extent = totals(_gap, params, state.average, axes=feedback.axes, has_peak=True)
    # Momentum would carry a move that is not ours much further, so x closes that gap.
    foreign = 1 - root(ratio(allowance, jnp.where(found > allowance, found, 0), 1.0))
    move = jnp.where(state.steps == 0, 1, rate + foreign * (1 - rate))
    moved = towards(state.average, params, weight=move, shift=dither(state.steps))
    average = feedback.unless_skipped(moved, state.average)
    lead = _lead(average, params, factor=ratio(1, 1 - b))
    # What was allowed and not used stays, so that a stage that only damps closes nothing.
    spare = (1 - rate) * jnp.where(allowance > found, allowance - found, 0)
    if total_steps is None:
        return Averaged(average, lead, extent, spare, jnp.array(False), jnp.array(False), None)
    calls = optax.safe_increment(state.steps) + feedback.skipped_steps
    overdue = calls - like(total_steps, state.steps)
    is_due, is_late = overdue >= 0, (overdue >= 0) & (state.late_steps > 0)
    # Step `total_steps` lands even if it is skipped.
    lands = jnp.where(feedback.is_skipped, (overdue == 0) & (state.steps > 0), is_due & ~is_late)
    return Averaged(average, lead, extent, spare, is_due, is_late, lands)


@leafwise
def _updates(*leaves: jax.Array, own: jax.Array, pull: jax.Array, shift: jax.Array) -> jax.Array:
    param, increment, lead = leaves
    return dithered_add(finite(param), own * increment + pull * lead, shift) - finite(param)


def interpolated(
    state: Any, now: Averaged, feedback: Feedback, increment: Tree, b: jax.Array, share: jax.Array
) -> tuple[Tree, Any]:
    """The updates, given the iterate's `increment` and the next round's share, and the state."""
    params, steps, pull = feedback.params, optax.safe_increment(state.steps), b * share
    updates = _updates(
        params, increment, now.lead, own=1 - b + pull, pull=pull, shift=dither(steps)
    )
    updates = feedback.unless_skipped(updates)
    if now.lands is not None:
        updates = optax.tree.where(now.lands, _lead(now.average, params, factor=-1.0), updates)
    reached = optax.tree.add(params, updates)
    gap, _ = totals(_gap, reached, now.average, axes=feedback.axes, has_peak=True)
    late_steps = jnp.where(now.is_due, optax.safe_increment(state.late_steps), 0)
    new = feedback.commit(state, allowance=now.spare + gap, late_steps=late_steps, steps=steps)
    return updates, new._replace(average=now.average)


def is_average_of(state: Any, params: Tree, epsilon: float) -> jax.Array:
    """Not if the params are much further from it than the updates took them. Seeds may lead."""
    allowance = jnp.asarray(state.allowance)

    def squared_gap(param: jax.Array, mean: jax.Array) -> jax.Array:
        gap = jnp.abs(param - mean) - 2 * epsilon * jnp.abs(param)
        squares = jnp.where(jnp.isfinite(param) & (gap > 0), gap**2, 0)
        return like(squares.sum(tuple(range(allowance.ndim, param.ndim))), allowance)

    found = sum(jax.tree.leaves(jax.tree.map(squared_gap, params, state.average)))
    return (jnp.asarray(state.steps) > 0) & ~(found > _JUMP**2 * allowance)
