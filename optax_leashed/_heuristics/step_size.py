"""A leashed bettor that learns the step size of a base optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics.pull import Path, is_from_solver
from optax_leashed._learners.coin_betting import coin_betting
from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Feedback, Part
from optax_leashed._reductions.leash import leash

# The best bet so far fades like (1 + t / _PATIENCE) ** -fading.
_PATIENCE = 1_000
# The leash follows the params' size at this interval, on which released runs' paths depend.
_RESIZE_EVERY = 4
# On a loss with no minimum, the params and their leash would feed each other to overflow.
_LONGEST = 1e6
# Under this share of our own, a path's slope tells of whatever else moves the params.
_AUDIBLE = 0.9
_MARGIN = 5.0


class StepSizeState(NamedTuple):
    step_size: jax.Array  # before any schedule
    largest_slope: jax.Array
    steps: jax.Array
    bettor: Any
    base: Any

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"step_size": self.step_size}


def _shortest_audible(path: Path, first: jax.Array, radius: jax.Array) -> jax.Array:
    """The step size under which our steps are lost in another stage's decay or noise, or else 0.

    Such a push dwarfs the first steps, and so shows its size. A stage that merely lengthens the
    updates hardly does, and must not be mistaken for one.
    """
    push = first * (1 / path.first_own_share - 1)
    # A push that came later is of unknown size, so go as far as the leash first reaches.
    cap = jnp.where(path.has_jumped, radius, radius * path.first_own_share)
    return jnp.where(path.own_share < _AUDIBLE, jnp.maximum(_MARGIN * push, cap), 0)


def _bettor(initial_wealth: ArrayLike, radius: ArrayLike) -> Part:
    tx = leash(coin_betting(initial_wealth=initial_wealth), k=radius, initial_hint=1.0)
    return as_part(tx)


def first_step_size(params: Tree, initial_wealth: ArrayLike, base: Any) -> StepSizeState:
    zero = GLOBAL.zeros(params)
    bettor = _bettor(initial_wealth, initial_wealth).init(zero)
    return StepSizeState(zero + like(initial_wealth, zero), zero, counter(), bettor, base)


def next_step_size(
    state: StepSizeState,
    path: Path,
    feedback: Feedback,
    initial_wealth: ArrayLike,
    k: ArrayLike,
    fading: float,
) -> StepSizeState:
    """The bettor wins while the loss still falls along the path from the average to the params.

    Its bet collapses once noise takes over, long before a small step would pay, so the step size
    is its best bet so far.
    """
    params, slope = feedback.params, path.slope
    largest_slope = jnp.maximum(state.largest_slope, jnp.abs(slope))
    coin = ratio(slope, largest_slope)
    # The surrogate for the half-line: a negative step size must not win anything.
    coin = jnp.where((state.bettor.inner.point() < 0) & (coin > 0), 0, coin)

    floor = like(initial_wealth, slope)
    total = feedback.dot(params, params)
    reach = like(k, total) * root(ratio(total, GLOBAL.size(params, feedback.axes)))
    reach = like(jnp.fmin(jnp.fmax(reach, floor), _LONGEST), state.bettor.k)
    radius = jnp.where(state.steps % _RESIZE_EVERY == 0, reach, state.bettor.k)
    # Steps that round to nothing or are drowned leave no path to bet on: they are too short.
    is_still = (slope == 0) | path.is_undone
    shortest = jnp.where(is_still, radius, _shortest_audible(path, floor, radius))
    coin = jnp.where((feedback.size > 0) & (state.step_size < shortest), -1, coin)
    bet = feedback.but(grads=coin, axes=())
    _, bettor = _bettor(initial_wealth, radius).step(state.bettor, bet)

    best = state.step_size * (1 - fading / (state.steps.astype(slope.dtype) + _PATIENCE))
    if is_from_solver(feedback):
        # It would take the first bets for convergence, so start at the end of the leash.
        best = jnp.where(state.steps == 0, jnp.maximum(radius, like(k, radius)), best)
    step_size = jnp.maximum(jnp.maximum(best, floor), bettor.point())
    steps = optax.safe_increment(state.steps)
    return StepSizeState(step_size, largest_slope, steps, bettor, state.base)
