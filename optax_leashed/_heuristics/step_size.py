"""A leashed bettor that learns the step size of a base optimizer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._heuristics.normalise import FORGETTING
from optax_leashed._heuristics.pull import Path, is_from_solver
from optax_leashed._heuristics.rule import Rule
from optax_leashed._learners.coin_betting import coin_betting
from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._part import Feedback, Part
from optax_leashed._reductions.lean_leash import LeanLeashState, lean_leash

_NEGLIGIBLE = 1e-3  # a step size, as a share of the params' size
# Under this share of our own, a path's slope tells of whatever else moves the params.
_AUDIBLE = 0.9
_MARGIN = 5.0


class BetState(NamedTuple):
    best_bet: jax.Array
    largest_recent_slope: jax.Array
    warmth: jax.Array  # the schedule's largest factor so far, up to 1
    bettor: LeanLeashState


class Terms(NamedTuple):
    """What one round is played for. Lengths are in the params' units."""

    least: jax.Array  # the initial wealth
    first_radius: jax.Array  # where the leash would start on params of today's size
    radius: jax.Array
    size: jax.Array  # of the params
    growth: jax.Array  # of that size in the last step, as a factor
    multiplier: jax.Array  # the schedule's


def _bettor(initial_wealth: ArrayLike, radius: ArrayLike) -> Part:
    bettor = as_part(coin_betting(initial_wealth=initial_wealth))
    return as_part(lean_leash(bettor, radius, p=0.0, initial_hint=1.0))


def first_bets(zero: jax.Array, initial_wealth: ArrayLike) -> BetState:
    bettor = _bettor(initial_wealth, initial_wealth).init(zero)
    return BetState(zero + like(initial_wealth, zero), jnp.copy(zero), jnp.copy(zero), bettor)


def _shortest_audible(path: Path, first: jax.Array, radius: jax.Array) -> jax.Array:
    """The step size under which our steps are lost in another stage's decay or noise, or else 0.

    Such a push dwarfs the first steps, and so shows its size. A stage that merely lengthens the
    updates hardly does, and must not be mistaken for one.
    """
    push = first * (1 / path.first_own_share - 1)
    # A push that came later is of unknown size, so go as far as the leash first reaches.
    cap = jnp.where(path.has_jumped, radius, radius * path.first_own_share)
    return jnp.where(path.own_share < _AUDIBLE, jnp.maximum(_MARGIN * push, cap), 0)


def toss(state: BetState, slope: jax.Array, t: jax.Array) -> tuple[jax.Array, BetState]:
    """The coin, in [-1, 1]: below 0, a win, if the loss still falls along the path."""
    largest = jnp.maximum(state.largest_recent_slope * (t / (t + FORGETTING)), jnp.abs(slope))
    return ratio(slope, largest), state._replace(largest_recent_slope=largest)


def _counted(
    state: BetState, coin: jax.Array, path: Path, terms: Terms, size: jax.Array
) -> jax.Array:
    """The coin as it counts for the bettor, given a gradient of norm `size`."""
    # The surrogate for the half-line: a negative step size must not win anything.
    coin = jnp.where((state.bettor.inner.point() < 0) & (coin > 0), 0, coin)
    # Steps that round to nothing or are drowned leave no path to bet on: they are too short.
    is_still = (path.slope == 0) | path.is_undone
    audible = _shortest_audible(path, terms.least, terms.first_radius)
    shortest = jnp.where(is_still, terms.first_radius, audible)
    coin = jnp.where((size > 0) & (state.best_bet < shortest), -1, coin)
    return jnp.where((terms.multiplier > 0) & (path.steps_left >= 0), coin, 0)


def next_bets(
    state: BetState, coin: jax.Array, path: Path, terms: Terms, feedback: Feedback, rule: Rule
) -> BetState:
    """The bet collapses once noise takes over, long before a small step would pay, so the best one
    is kept. It grows with the params, and comes down with the leash."""
    coin = _counted(state, coin, path, terms, feedback.size)
    coin = coin if rule.is_betting else -jnp.ones_like(coin)
    round_ = feedback.but(grads=coin, size=jnp.abs(coin), axes=())
    _, bettor = _bettor(terms.least, terms.radius).step(state.bettor, round_)

    # Past bets won with steps that a warm-up cut. Discounting all of that leaves them too short.
    warmth = jnp.clip(terms.multiplier, state.warmth, 1)
    discount = jnp.where(state.warmth > 0, root(ratio(state.warmth, warmth)), 1)
    rounds = jnp.where(state.best_bet < _NEGLIGIBLE * terms.size, rule.hurry, 1)
    before = state.bettor.inner.log_wealth
    log_wealth = before + rounds * (bettor.inner.log_wealth - before)
    # Topped up, so that a bettor who is needed again does not start from nothing.
    log_wealth = jnp.maximum(log_wealth, jnp.log(terms.least))
    bettor = bettor._replace(inner=bettor.inner._replace(log_wealth=log_wealth))

    # Our own steps can grow the params no faster. The rest is a leaf newly reached, or a jump.
    growth = jnp.minimum(terms.growth, 1 + ratio(state.best_bet, terms.size))
    best = jnp.maximum(state.best_bet * discount * growth**rule.following, bettor.point())
    if is_from_solver(feedback):
        # It would take the first bets for convergence, so start at the end of the leash.
        best = jnp.where(state.bettor.steps == 0, terms.radius, best)
    best = jnp.clip(best, terms.least, terms.radius)
    return state._replace(best_bet=best, warmth=warmth, bettor=bettor)
