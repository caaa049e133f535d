"""Adapts to curvature by betting around a running mean of the points played."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.coin_betting import coin_betting, constants
from optax_leashed._learners.unit_ball import unit_ball
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import hypot, like, or_else, ratio, shrinkage
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._protocol import Facts, Feedback, as_part, first_given, reduction
from optax_leashed._reductions.constrain import (
    ConstrainState,
    Projection,
    checked_projection,
    constrained_step,
)
from optax_leashed._reductions.dimension_free import dimension_free


class CentringState(NamedTuple):
    centre: Tree  # c, measured from the start
    weight: jax.Array  # Z / h**2
    weight_carry: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.add(self.centre, self.inner.point())

    def rescaled(self, factor: jax.Array) -> "CentringState":
        return self


def _theorem(
    facts: Facts, r: jax.Array, *, initial_wealth: ArrayLike, alpha: ArrayLike, norm: ArrayLike
) -> jax.Array:
    """It reads the bettor's constants, not its bound. docs/paper.md outlines the proof."""
    logs = constants(facts, initial_wealth, alpha)
    epsilon, alpha, growth = jnp.exp(logs.epsilon), jnp.exp(logs.alpha), logs.growth
    # The proof needs only the diameter of the start, the points played and the comparator.
    diameter = facts.reach + jnp.maximum(facts.reach, r)
    multiple = jnp.maximum(1, facts.norms / 2)
    log_gain = jnp.log(diameter) + jnp.log(multiple) - logs.floor
    c1 = 2 * jnp.sqrt(jax.nn.softplus(jnp.log(4 * (alpha + facts.squares)) + 2 * log_gain))
    c1 = c1 + 2 * jnp.sqrt(2 / (norm - 1))  # the ball's share
    c2 = 8 * jnp.maximum(0, math.log(8) + log_gain)
    scatter = facts.exact.get("scatter", (facts.reach + r) ** 2)
    root_q = hypot(jnp.sqrt(alpha) * r, jnp.sqrt(facts.squares * scatter))
    drift = c1 * jnp.sqrt(growth) * hypot(root_q, diameter * jnp.sqrt(growth))
    drift = drift + ((c2 + 1) * diameter + epsilon / multiple) * growth
    return 2 * facts.hint * (epsilon + c1 * root_q + c2 * diameter + drift)


def centred_betting(
    projection: Projection, *, initial_wealth: ArrayLike = 1.0, alpha: ArrayLike = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Bets around a running mean of its points, inside a convex set. It needs hints.

    It is `constrain` on a centre c, plus `dimension_free(coin_betting(), unit_ball())`. With g the
    gradient that those two get, and w the point played:

        Z <- Z + |g|^2,  c <- c + (|g|^2 / Z) (w - c)

    Args:
        projection: As in `constrain`.
        initial_wealth: As in `coin_betting`.
        alpha: As in `coin_betting`.

    Examples:
        >>> tx = ol.remove_hints(ol.centred_betting(optax.projections.projection_non_negative))
        >>> print(f"{ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=500).params:.1f}")
        3.0
    """
    bettor = coin_betting(initial_wealth=initial_wealth, alpha=alpha)
    part, project = as_part(dimension_free(bettor, unit_ball())), checked_projection(projection)
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha = check_range("alpha", alpha, above=0)

    def init(params: Tree) -> ConstrainState:
        zero, origin = GLOBAL.zeros(params), optax.tree.zeros_like
        centring = CentringState(origin(params), zero + like(alpha, zero), zero, part.init(params))
        return ConstrainState(origin(params), counter(), centring)

    def centre(
        excess: Tree, state: CentringState, feedback: Feedback
    ) -> tuple[Tree, CentringState]:
        increment, inner = part.step(state.inner, feedback)
        first = like(first_given(feedback.hint, feedback.next_hint), feedback.size)
        hint, next_hint = or_else(state.inner.magnitude.hint, first), inner.magnitude.hint
        square = ratio(feedback.size, hint) ** 2
        weight = Sum(state.weight, state.weight_carry).plus(square)
        gap = optax.tree.sub(state.inner.point(), excess)
        shift = GLOBAL.scale(ratio(square, weight.value), gap)
        weight = weight.times(shrinkage(hint, next_hint) ** 2)
        new = CentringState(optax.tree.add(state.centre, shift), *weight, inner)
        return optax.tree.add(shift, increment), new

    def step(state: ConstrainState, feedback: Feedback) -> tuple[Tree, ConstrainState]:
        return constrained_step(state, feedback, project, partial(centre, state.excess))

    theorem = Partial(_theorem, initial_wealth=initial_wealth, alpha=alpha, norm=2.0)
    traits = {**part.traits, "constrained": True, "centred": True}
    return reduction(
        "centred_betting", None, init, step, bound=theorem, needs_hints=True, traits=traits
    )
