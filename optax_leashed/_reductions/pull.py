"""Schedule-Free momentum: the params are pulled towards their own running average."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import after, in_place, or_zeros, unshared_difference
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.rounding import finite_part, refined, rounded, towards
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Feedback, Part, Path

# The pull is read from what the average leaves of the gap, so it must leave some.
_LARGEST_WEIGHT = 0.5
# The step size stays at its first value for about this long.
_FIRST_STEPS = 5
# Once this little of the gap is ours, the average is all but one point, and starts afresh.
_JUMP = 0.25
_UNDONE = 1e-6  # of the squared gap that our updates would have made


class PullState(NamedTuple):
    average: Tree  # of the params that `update` was given
    allowance: jax.Array  # the most of |params - average|**2 that our own updates explain
    first_own_share: jax.Array  # the most of a gap that they explained at first; 0 if unknown
    # Params in half precision, with the digits that they round away. For wider ones it is the
    # integer 0: with `None`, `optax.tree.map_params` would refuse one layout or the other.
    fine_params: Tree
    # None unless `init` saw an infinite param, such as a masked logit: leaving them out is slow.
    has_infinities: jax.Array | None
    steps: jax.Array
    last_jump: jax.Array  # the step from which the average counts
    inner: Any


def squared_gap(params: Tree, average: Tree, axes: Axes = ()) -> jax.Array:
    gap = unshared_difference(params, average)
    return GLOBAL.inner(gap, gap, axes)


@jax.jit  # as one program: a collective for each sharded leaf, all in flight at once, can deadlock
def _overflows(params: Tree) -> jax.Array:
    return jnp.isinf(GLOBAL.inner(params, params))


def _has_infinities(params: Tree) -> bool:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        return False
    found = _overflows(params)
    return not isinstance(found, jax.core.Tracer) and bool(found)


def _with_fine_params(state: PullState, dtypes: Tree) -> PullState:
    if all(dtype.itemsize >= 4 for dtype in jax.tree.leaves(dtypes)):
        return state
    return state._replace(fine_params=jax.tree.map(jnp.copy, state.average))


def _steps_left(calls: jax.Array, total_steps: ArrayLike | None) -> jax.Array:
    if total_steps is None:
        return jnp.ones_like(calls)
    return jnp.asarray(total_steps).astype(calls.dtype) - calls


def _watch(
    state: PullState, found: jax.Array, slope: jax.Array, own_share: jax.Array, left: jax.Array
) -> tuple[PullState, Path]:
    """A jump is judged by the first steps, so that a stage that lengthens every step makes none."""
    has_gap = (found > 0) & (left >= 0)  # past the last step, there is none of ours to go by
    is_first = has_gap & (state.steps < _FIRST_STEPS)
    first = jnp.maximum(state.first_own_share, jnp.where(is_first, own_share, 0))
    usual = jnp.where(first > 0, first, 1)
    last_jump = jnp.where(has_gap & (own_share < _JUMP * usual), state.steps, state.last_jump)
    path = Path(slope, own_share, usual, last_jump > 0, found < _UNDONE * state.allowance)
    return state._replace(first_own_share=first, last_jump=last_jump), path


def pulled(
    part: Part, power: float, interpolation: ArrayLike, total_steps: ArrayLike | None = None
) -> Part:
    """Keeps the params y a share `interpolation` of the way from `part`'s iterate to the average.

    The iterate is not stored: it is wherever y and the average x imply. So x averages the params
    that were really visited, and the pull is momentum along the path really taken.

    Momentum fed with a path that it did not make would carry a jump on to several times its
    length, and blow up under a later stage that lengthens the updates. So any part of the gap
    y - x that our own updates do not explain is closed, by moving x.
    """

    def init(params: Tree) -> PullState:
        return PullState(
            average=finite_part(params),
            allowance=GLOBAL.zeros(params),
            first_own_share=GLOBAL.zeros(params),
            fine_params=counter(),
            has_infinities=counter() + 1 if _has_infinities(params) else None,
            steps=counter(),
            last_jump=counter(),
            inner=part.init(params),
        )

    def step_from(params: Tree, state: PullState, feedback: Feedback) -> tuple[Tree, PullState]:
        steps = optax.safe_increment(state.steps)
        left = _steps_left(steps + feedback.skipped_steps, total_steps)
        found = squared_gap(params, state.average, feedback.axes)
        explained = root(ratio(state.allowance, jnp.where(found > state.allowance, found, 0), 1.0))
        slope = GLOBAL.inner(feedback.grads, optax.tree.sub(params, state.average), feedback.axes)
        slope = explained * jnp.nan_to_num(slope)
        state, path = _watch(state, found, slope, explained, left)
        increment, inner = part.step(state.inner, feedback.but(params=params, path=path))
        if feedback.is_from_solver():
            # Momentum that points uphill would slow down beyond the minimum, and be stopped there.
            explained = jnp.where(slope > 0, 0, explained)

        share = 1 - like(interpolation, found)  # of the iterate in the params
        rate = (power + 1) / ((steps - state.last_jump).astype(found.dtype) + power)
        weight = jnp.minimum(jnp.where(left < 0, 1, rate / share), _LARGEST_WEIGHT)
        move = after(weight + (1 - explained) * (1 - weight), slope)
        average = in_place(towards(state.average, params, move, steps), state.average)

        # The last step lands on the average. Later ones stay by it, and move it as far as ever.
        pull = jnp.where(left > 0, (1 - share) * weight / (1 - weight), -1)
        gain = jnp.where(left > 0, share, jnp.where(left == 0, 0, rate / weight))
        momentum = GLOBAL.scale(pull, optax.tree.sub(params, average))
        updates = or_zeros(optax.tree.add(GLOBAL.scale(gain, increment), momentum))

        # What was allowed and not used stays, so that a stage that only damps closes nothing.
        spare = (1 - weight) * jnp.where(state.allowance > found, state.allowance - found, 0)
        allowance = spare + squared_gap(optax.tree.add(params, updates), average, feedback.axes)
        new = state._replace(average=average, allowance=allowance, steps=steps, inner=inner)
        return updates, new

    def step(state: PullState, feedback: Feedback) -> tuple[Tree, PullState]:
        params, dtypes = feedback.require_params("tune_scale"), feedback.param_dtypes
        if state.has_infinities is not None:
            params = finite_part(params)
        if getattr(state.fine_params, "dtype", None) == jnp.int32:
            return step_from(params, state, feedback)

        fine = jax.tree.map(refined, params, state.fine_params, dtypes)
        updates, state = step_from(fine, state, feedback)
        fine = optax.tree.add(fine, updates)
        updates = optax.tree.sub(jax.tree.map(rounded, fine, dtypes), params)
        return updates, state._replace(fine_params=fine)

    terms = {**part.terms, "average_power": power}
    return dataclasses.replace(
        part, init=init, step=step, terms=terms, fit_to_dtypes=_with_fine_params
    )
