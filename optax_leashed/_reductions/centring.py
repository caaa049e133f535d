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
from optax_leashed._learners.foreign import as_part
from optax_leashed._learners.unit_ball import unit_ball
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import compensated_add, like, ratio
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Facts, Feedback, Part, proof, transformation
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
    scatter = (facts.reach + r) ** 2 if facts._scatter is None else facts._scatter
    root_q = jnp.hypot(jnp.sqrt(alpha) * r, jnp.sqrt(facts.squares * scatter))
    drift = c1 * jnp.sqrt(growth) * jnp.hypot(root_q, diameter * jnp.sqrt(growth))
    drift = drift + ((c2 + 1) * diameter + epsilon / multiple) * growth
    return 2 * facts.hint * (epsilon + c1 * root_q + c2 * diameter + drift)


def constrain_centred(
    projection: Projection, *, initial_wealth: ArrayLike, alpha: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """`constrain` on a centre c, plus a bettor times a ball. It needs hints.

    With g the gradient that those two get, and w the point played:

        Z <- Z + |g|^2,  c <- c + (|g|^2 / Z) (w - c)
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
        hint, next_hint = jnp.asarray(feedback.hint), jnp.asarray(feedback.next_hint)
        square = ratio(feedback.size, hint) ** 2
        weight, carry = compensated_add(state.weight, state.weight_carry, square)
        shift = GLOBAL.scale(ratio(square, weight), optax.tree.sub(state.inner.point(), excess))
        increment, inner_state = part.step(state.inner, feedback)
        shrink = ratio(hint, next_hint, 1.0) ** 2
        moved = optax.tree.add(state.centre, shift)
        new = CentringState(moved, weight * shrink, carry * shrink, inner_state)
        return optax.tree.add(shift, increment), new

    def step(state: ConstrainState, feedback: Feedback) -> tuple[Tree, ConstrainState]:
        return constrained_step(state, feedback, project, partial(centre, state.excess))

    theorem = Partial(_theorem, initial_wealth=initial_wealth, alpha=alpha, norm=2.0)
    bound = proof("centred", theorem, needs_hints=True)
    traits = part._traits._replace(is_constrained=True, is_centred=True)
    return transformation(Part("centred", init, step, bound, needs_hints=True, _traits=traits))
