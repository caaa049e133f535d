"""Algorithm 1 and Theorem 1: coin betting with hints."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.nn import softplus
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import trees
from optax_leashed._core.arguments import check_optional, check_range
from optax_leashed._core.arrays import Sum, like, or_else, ratio, shrinkage
from optax_leashed._core.protocol import Facts, Feedback, reduction
from optax_leashed._core.trees import Tree
from optax_leashed._paper.online_newton import BETA, KAPPA, ons_step
from optax_leashed._paper.remove_hints import given_hints, with_first_hint

BETTOR: Any = {"needs_hints": True, "granularity": "coordinate", "takes_discount": True}


class BettorState(NamedTuple):
    """One bettor a coordinate, in units of its hint h, so that no scale can overflow it."""

    hint: Tree  # h; 0 until the first hint that is not
    log_wealth: Tree  # ln(W / h)
    fraction: Tree  # v h
    curvature: Tree  # A / h**2
    curvature_carry: Tree
    epoch_hint: Tree = None  # h at the last restart; None without restarts

    def point(self) -> Tree:
        return _bet(self.fraction, self.log_wealth)

    def diagnostics(self) -> dict[str, jax.Array]:
        wealth = optax.tree.sum(jax.tree.map(jnp.exp, self.log_wealth))
        return {"hint": trees.largest_entry(self.hint), "wealth": jnp.asarray(wealth, float)}


@trees.leafwise
def _bet(fraction: jax.Array, log_wealth: jax.Array) -> jax.Array:
    """w = v W. With no leash, a lucky run outgrows any float, so the bet saturates."""
    ceiling = 0.69 * (jnp.finfo(fraction.dtype).maxexp - 2)
    return fraction * jnp.exp(jnp.minimum(log_wealth, ceiling))


@trees.leafwise
def _play(*leaves: jax.Array, wealth: Any = None, a_0: Any = None) -> tuple[jax.Array, ...]:
    """One round. Under a discount, the keywords are the first W and A, which a rise tops up."""
    grad, hint, next_hint, log_wealth, v, *a = leaves
    g = jnp.clip(ratio(grad, hint), -1, 1)
    shrink = jnp.maximum(shrinkage(hint, next_hint), jnp.finfo(hint.dtype).tiny)
    log_wealth += jnp.log1p(-g * v)  # W <- W - g w
    top_up: ArrayLike = 0
    if wealth is not None:  # W <- W + initial_wealth (next_hint - h), as a share of W
        top_up = (1 - shrink) * jnp.exp(jnp.minimum(jnp.log(wealth) - log_wealth, 80))
    v, new = ons_step(v, Sum(*a), g / (1 - g * v), shrink, a_0)  # z = g / (1 - g v)
    return log_wealth + jnp.log(shrink + top_up), v, *new


def constants(facts: Facts, wealth: ArrayLike, alpha: ArrayLike, is_exact: bool) -> tuple[Any, ...]:
    """epsilon, alpha, ln(1 + V / alpha) and ln a, in units of H, each on its worse side."""
    least = jnp.log(facts.first_hint) - jnp.log(facts.hint)
    first = jnp.exp(least) if is_exact else 1
    growth = softplus(jnp.log(facts.squares) - jnp.log(alpha) - 2 * least)
    return wealth * first, alpha * first**2, growth, jnp.log(wealth) + least - KAPPA * growth


def _theorem_1(
    facts: Facts, r: jax.Array, *, is_exact: bool = False, discount: Any = None, **options: Any
) -> jax.Array:
    """epsilon + r max(8 H (ln(8 H r / a) - 1), 2 sqrt(V' ln(1 + 4 V' r^2 / a^2))), as corrected.

    Here a = epsilon (1 + V / alpha)^-kappa and V' = V + 2 beta alpha. Under a discount, H stands
    for the first hint, and H times the sum of the sizes for V.
    """
    wealth, alpha, factor = (options[n] for n in ("initial_wealth", "alpha", "restart_factor"))
    if discount is not None:
        facts, factor = facts.but(first_hint=facts.hint, squares=facts.norms), None
    facts = with_first_hint(facts, options["initial_hint"])
    if factor is not None:
        return _over_epochs(facts, r, wealth, alpha, factor)
    epsilon, alpha, _, log_a = constants(facts, wealth, alpha, is_exact)
    padded, log_gain = facts.squares + 2 * BETA * alpha, jnp.log(r) - log_a
    linear = 8 * (math.log(8) + log_gain - 1)
    root = 2 * jnp.sqrt(padded * softplus(jnp.log(4 * padded) + 2 * log_gain))
    return facts.hint * (epsilon + r * jnp.where(r > 0, jnp.maximum(linear, root), 0))


def _over_epochs(facts: Facts, r: jax.Array, wealth: Any, alpha: Any, factor: Any) -> jax.Array:
    """Theorem 1 summed over the epochs between restarts, whose hints grow geometrically."""
    log_factor, log_steps = jnp.log(factor), jnp.log(jnp.maximum(facts.steps, 1))
    log_n = softplus(log_steps + 2 * log_factor - jnp.log(alpha))
    epochs, log_gain = 1 + jnp.ceil(log_steps / (2 * log_factor)), jnp.log(r) - jnp.log(wealth)
    first = jnp.maximum(0, math.log(8) + log_factor + log_gain + KAPPA * log_n)
    second = softplus(jnp.log(4 * alpha) + (1 + 2 * KAPPA) * log_n + 2 * log_gain)
    spread = jnp.sqrt(epochs * facts.squares) + 2 * (1 + jnp.sqrt(alpha))
    return facts.hint * (2 * wealth + r * (24 * first + 2 * jnp.sqrt(second) * spread))


def coin_betting(
    *,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 1.0,
    initial_hint: ArrayLike | None = None,
    restart_factor: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1: each coordinate bets a learned fraction of its wealth, given hints.

        play w = v W
        W <- W - g w
        z = g / (1 - g v),  A <- A + z^2
        v <- clip(v - z / (beta A), -1 / (2 next_hint), 1 / (2 next_hint)),  beta = (2 - ln 3) / 2

    `update` needs `next_hint=`, a bound on the next gradient: one number, or a tree like the
    params. `leash` and `remove_hints` make it up for you. A hint below an earlier one counts as the
    earlier one, and a gradient beyond its hint is clipped to it, which voids the guarantee.

    Args:
        initial_wealth: In units of the params. The paper's epsilon is this times h_1.
        alpha: The paper's alpha is this times h_1 squared; A starts at four times that.
        initial_hint: h_1. By default, the first `next_hint` that is not 0.
        restart_factor: If given, at least 2: start afresh whenever the hint has grown by this
            factor. That frees the bound from a tiny first gradient, but each restart sends
            the point back to the start. Under `memory`, none is needed or made.

    Examples:
        >>> print(f"{ol.play(ol.coin_betting(), -jnp.ones(1), next_hints=1.0).params:.4f}")
        0.4438
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha = check_range("alpha", alpha, above=0)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)
    restart_factor = check_optional("restart_factor", restart_factor, at_least=2)

    def fresh(hint: Tree) -> BettorState:
        values = initial_wealth, 0, 4 * alpha, 0
        wealth, *rest = (jax.tree.map(lambda h, x=x: 0 * h + like(x, h), hint) for x in values)
        epoch_hint = None if restart_factor is None else jax.tree.map(jnp.copy, hint)
        return BettorState._make([hint, jax.tree.map(jnp.log, wealth), *rest, epoch_hint])

    def step(state: BettorState, feedback: Feedback) -> tuple[Tree, BettorState]:
        hint, next_hint = given_hints(state.hint, feedback, initial_hint)
        first = {} if feedback.discount is None else dict(wealth=initial_wealth, a_0=4 * alpha)
        old = state.log_wealth, state.fraction, state.curvature, state.curvature_carry
        sums = _play(feedback.grads, hint, next_hint, *old, **first)
        new = BettorState._make([next_hint, *sums, state.epoch_hint])
        if restart_factor is not None and feedback.discount is None:
            start = jax.tree.map(or_else, state.epoch_hint, hint)
            ends = jax.tree.map(lambda h, h_1: h > like(restart_factor, h) * h_1, next_hint, start)
            pairs = zip(fresh(next_hint), new._replace(epoch_hint=start), strict=True)
            new = BettorState(*(jax.tree.map(jnp.where, ends, *pair) for pair in pairs))
        return optax.tree.sub(new.point(), state.point()), new

    def init(params: Tree) -> BettorState:
        return fresh(optax.tree.zeros_like(params))

    options = dict(initial_hint=initial_hint, restart_factor=restart_factor)
    bound = Partial(_theorem_1, initial_wealth=initial_wealth, alpha=alpha, **options)
    return reduction("coin_betting", None, init, step, bound=bound, **BETTOR)
