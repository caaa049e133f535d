"""The wealth that the bettors of `earned_betting` share: it rises with their winnings.

With h each bettor's hint, times the share of its bet that its param has covered:

    earned  = 16 alpha sum(h V) / sum(h sqrt(A N))
    room    = max(5 sum(h |S|) / sum(h sqrt(A)), t / (t + 2)), where t stops at `memory`
    epsilon <- min(max(earned, epsilon), 1.5 epsilon, room epsilon, k sqrt(t))
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, LEAVES, totals
from optax_leashed._numerics.compiler import quotient
from optax_leashed._numerics.first_step import SHORTEST, is_default, longest_step, weighted_size
from optax_leashed._numerics.scalars import finite, like, ratio, root
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol import Feedback, Ground
from optax_leashed._protocol.feedback import norms_by_leaf

INITIAL_WEALTH = 1e-3
REWARD = 16.0  # a bettor's step, over the distance that the winnings prove
GROWTH = 1.5  # the most that the wealth grows in a step
DECLINE = 2.0  # it falls no faster than t to minus this power
# Noise alone takes a free param's |S| to about twice this times sqrt(A).
CONFINED = 0.2
# Few params may start with more: their first step, taken together, is still this over alpha.
FIRST_STAKE = 0.1
LIMITS = ("initial_wealth", "winnings", "growth", "noise", "leash")
# A bet is believed up to these multiples of its iterate's lead on the average, and of its param.
_BELIEVED_LEAD, _BELIEVED_SIZE = 30.0, 16.0


def _terms(*leaves: jax.Array, unit: jax.Array, believed: jax.Array) -> tuple[jax.Array, ...]:
    hint, winnings, drift, norms, bet, param, mean = leaves
    # A bettor whose param is frozen or clamped would win for ever.
    ground = believed * jnp.abs(param - mean) + float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    ground, size = jnp.minimum(_BELIEVED_SIZE * jnp.abs(param), ground), jnp.abs(bet)
    share = quotient(jnp.where(ground < size, ground, 1), jnp.where(ground < size, size, 1))
    hint = jnp.minimum(hint * unit, 2.0**40)  # the unit may lag behind a hint that was given
    weight = hint * share
    return weight * share * winnings, weight * jnp.abs(drift), weight * root(jnp.abs(norms)), hint


def lowest_wealth(initial_wealth: ArrayLike) -> jax.Array:
    least = jnp.asarray(initial_wealth)
    return jnp.where(is_default(least, INITIAL_WEALTH), SHORTEST, 1) * least


def _size(grad: jax.Array, param: jax.Array, *, unit: jax.Array) -> tuple[jax.Array, ...]:
    counts = like(grad != 0, grad)
    return weighted_size(unit * grad, param), counts * jnp.abs(finite(param)), counts


def first_wealth(
    feedback: Feedback, least: jax.Array, most: jax.Array, alpha: jax.Array
) -> jax.Array:
    """A solver, such as Optimistix's, would take a short first step for convergence."""
    grads, norms, axes = feedback.grads, norms_by_leaf(feedback), feedback.axes
    entries = jnp.where(norms > 0, LEAVES.size(grads, axes), 0).sum()
    stake = like(ratio(FIRST_STAKE, root(entries)), least)
    wealth = jnp.maximum(least, jnp.minimum(stake, jnp.minimum(100 * least, most)))
    if feedback.ground is None:
        return wealth
    unit = ratio(1, GLOBAL.norm(norms))
    weighted, size, count = totals(_size, grads, feedback.ground.params, axes=axes, unit=unit)
    longest = like(longest_step(weighted, ratio(size, count)), least)
    return jnp.clip(alpha * longest, lowest_wealth(least), wealth)


def next_wealth(
    state: Any, bets: Tree, ground: Ground, least: jax.Array, most: jax.Array, feedback: Feedback
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """From an `EarnedState`: the wealth, which of `LIMITS` set it, and the sum of the hints."""
    wealth, t = state.wealth, feedback.age(like(state.steps, state.wealth) + 1)
    unit, believed = ratio(1, state.scale), _BELIEVED_LEAD * ground.lead
    trees = *state[:4], bets, ground.params, ground.average
    won, drift, spread, hints = totals(
        _terms, *trees, axes=feedback.axes, unit=unit, believed=believed
    )
    earned = REWARD * state.alpha * ratio(won, spread * root(state.rounds))
    # Where the loss confines every param, longer steps only shake them.
    room = jnp.maximum(ratio(drift, CONFINED * spread, 1.0), t / (t + DECLINE))
    caps = jnp.stack(
        [jnp.maximum(earned, wealth), GROWTH * wealth, room * wealth, jnp.maximum(most, wealth)]
    )
    least = jnp.clip(wealth, lowest_wealth(least), least)
    limit = jnp.where(caps.min() > least, 1 + caps.argmin(), 0).astype(jnp.int32)
    return jnp.maximum(least, caps.min()), limit, hints * state.scale
