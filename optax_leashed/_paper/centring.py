"""Section 4: adapts to curvature by betting around a running mean of the points played."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core import trees
from optax_leashed._core.arrays import Sum, like, ratio, shrinkage
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.foreign import as_part
from optax_leashed._core.protocol import Bound, Facts, Feedback, reduction
from optax_leashed._core.trees import Tree
from optax_leashed._paper import constrain
from optax_leashed._paper.coin_betting import coin_betting, constants
from optax_leashed._paper.constrain import ConstrainState
from optax_leashed._paper.dimension_free import dimension_free
from optax_leashed._paper.remove_hints import given_hints
from optax_leashed._paper.unit_ball import unit_ball


class CentringState(NamedTuple):
    centre: Tree  # c, measured from the start
    weight: jax.Array  # Z / h**2
    weight_carry: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.add(self.centre, self.inner.point())


def _theorem(
    facts: Facts,
    r: jax.Array,
    inner: Bound,
    *,
    is_exact: bool = False,
    scatter: Any = None,
    discount: Any = None,
) -> jax.Array:
    """docs/paper.md outlines the proof. `scatter` is the mean of |w - u|^2, weighted by |g|^2."""
    wealth, alpha = (inner.inner[0].theorem.keywords[name] for name in ("initial_wealth", "alpha"))
    # The proof needs only the diameter of the start, the points played and the comparator.
    diameter = facts.reach + jnp.maximum(facts.reach, r)
    if discount is not None:  # docs/proofs.md has this one
        n = jnp.maximum(facts.norms, 1)
        far = jnp.maximum(diameter * n, 100 * wealth)
        most_sum = facts.hint + inner(facts.but(norms=n, squares=n), far) / far
        return 2 * (inner(facts, diameter) + diameter * most_sum * (1 + jnp.log1p(n / alpha)))
    epsilon, alpha, growth, log_a = constants(facts, wealth, alpha, is_exact)
    multiple = jnp.maximum(1, facts.norms / 2)
    log_gain = jnp.log(diameter) + jnp.log(multiple) - log_a
    c1 = 2 * jnp.sqrt(jax.nn.softplus(jnp.log(4 * (alpha + facts.squares)) + 2 * log_gain)) + 8**0.5
    c2 = 8 * jnp.maximum(0, math.log(8) + log_gain)
    q = alpha * r**2 + facts.squares * ((facts.reach + r) ** 2 if scatter is None else scatter)
    drift = c1 * jnp.sqrt(growth * (q + diameter**2 * growth))
    drift += ((c2 + 1) * diameter + epsilon / multiple) * growth
    return 2 * facts.hint * (epsilon + c1 * jnp.sqrt(q) + c2 * diameter + drift)


def centred_betting(
    projection: constrain.Projection, *, initial_wealth: ArrayLike = 1.0, alpha: ArrayLike = 1.0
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
    part = as_part(dimension_free(bettor, unit_ball()))
    project = constrain.checked_projection(projection)

    def init(params: Tree) -> ConstrainState:
        centre, excess = optax.tree.zeros_like(params), optax.tree.zeros_like(params)
        weight, carry = trees.scalars(params, alpha, 0)
        centring = CentringState(centre, weight, carry, part.init(params))
        return ConstrainState(excess, trees.counter(), centring)

    def centred(excess: Tree, state: CentringState, feedback: Feedback) -> tuple[Tree, Any]:
        increment, inner = part.step(state.inner, feedback)
        hint, next_hint = given_hints(state.inner.magnitude.hint, feedback)
        # Under a discount, Z sums |g|, and is topped up as the bettor's wealth is.
        order, shrink = 2 if feedback.discount is None else 1, shrinkage(hint, next_hint)
        term = ratio(feedback.size, hint) ** order
        weight = Sum(state.weight, state.weight_carry).plus(term)
        shift = GLOBAL.scale(ratio(term, weight.value), optax.tree.sub(state.inner.point(), excess))
        weight = weight.times(shrink**order)
        if feedback.discount is not None:
            weight = weight.plus((1 - shrink) * like(alpha, hint))
        new = CentringState(optax.tree.add(state.centre, shift), *weight, inner)
        return optax.tree.add(shift, increment), new

    def step(state: ConstrainState, feedback: Feedback) -> tuple[Tree, ConstrainState]:
        return constrain.constrained_step(project, partial(centred, state.excess), state, feedback)

    return reduction("centred_betting", part, init, step, bound=_theorem, takes_discount=True)
