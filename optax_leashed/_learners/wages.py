"""The wealth that the bettors of `earned_betting` share: it rises with their winnings."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._learners.ground import covered
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import summable_root, unshared
from optax_leashed._numerics.scalars import larger, like, ratio, root
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback

REWARD = 16.0  # a bettor's step, over the distance that the winnings prove
GROWTH = 1.5  # the most that the wealth grows in a step
DECLINE = 2.0  # it falls no faster than t to minus this power
# Noise alone takes a free param's |S| to about twice this times sqrt(A).
CONFINED = 0.2
# Few params may start with more: their first step, taken together, is still this over alpha.
FIRST_STAKE = 0.1
LIMITS = ("initial_wealth", "winnings", "growth", "noise", "leash")


def _sums(state: Any, point: Tree, feedback: Feedback) -> tuple[jax.Array, ...]:
    """Of V, |S| and sqrt(A), each weighted by the hint and by the share covered."""
    unit = ratio(1, root(feedback._scale))  # keeps them within the float range
    shares = covered(point, feedback, unit)
    terms = (
        optax.tree.mul(shares, state.winnings),
        jax.tree.map(jnp.abs, *unshared(state.drift, 1)),
        jax.tree.map(summable_root, *unshared(state.norms, 1)),
    )
    won, drift, spread = (
        GLOBAL.inner(optax.tree.mul(shares, hint), term, feedback.axes)
        for hint, term in zip(unshared(state.hint, 3), terms, strict=True)
    )
    return won, unit * drift, unit * spread


def first_wealth(least: jax.Array, most: jax.Array, feedback: Feedback) -> jax.Array:
    """A solver, such as Optimistix's, would take a shorter first step for convergence."""
    stake = ratio(FIRST_STAKE, root(feedback._entries))
    return larger(least, jnp.minimum(like(stake, least), jnp.minimum(100 * least, most)))


def next_wealth(
    state: Any, point: Tree, feedback: Feedback, least: ArrayLike, most: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """From an `EarnedState`: the wealth, and which of `LIMITS` set it."""
    wealth, t = state.wealth, like(state.steps, state.wealth) + 1
    won, drift, spread = _sums(state, point, feedback)
    earned = REWARD * state.alpha * ratio(won, spread * root(state.rounds))
    # Where the loss confines every param, longer steps only shake them.
    room = larger(ratio(drift, CONFINED * spread, 1.0), t / (t + DECLINE))
    caps = jnp.stack([larger(earned, wealth), GROWTH * wealth, room * wealth, larger(most, wealth)])
    new, least = caps.min(), like(least, wealth)
    return larger(least, new), jnp.where(new > least, 1 + caps.argmin(), 0).astype(jnp.int32)
