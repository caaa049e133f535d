"""Algorithm 1 and Theorem 1: coin betting with hints."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional, check_range
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import leafwise_apart
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import faded, like, or_else, ratio, shrinkage
from optax_leashed._numerics.trees import Tree, broadcast, largest_entry
from optax_leashed._protocol import Facts, Feedback, first_given, reduction
from optax_leashed._protocol.bounds import with_first_hint

BETA = (2 - math.log(3)) / 2
KAPPA = 1 / (2 * BETA)


class BettorState(NamedTuple):
    """One bettor a coordinate, in units of its hint h, so that no scale can overflow it."""

    hint: Tree  # h; 0 until the first hint that is not
    log_wealth: Tree  # ln(W / h)
    fraction: Tree  # v h
    curvature: Tree  # A / h**2
    curvature_carry: Tree
    epoch_hint: Tree = None  # h at the last restart; None without restarts

    def point(self) -> Tree:
        return jax.tree.map(_bet, self.fraction, self.log_wealth)

    def rescaled(self, factor: jax.Array) -> "BettorState":
        hint, epoch_hint = faded((self.hint, self.epoch_hint), factor)
        return self._replace(hint=hint, epoch_hint=epoch_hint)

    def diagnostics(self) -> dict[str, jax.Array]:
        wealth = GLOBAL.sum(jax.tree.map(jnp.exp, self.log_wealth))
        return {"hint": largest_entry(self.hint), "wealth": wealth}


def _bet(fraction: jax.Array, log_wealth: jax.Array) -> jax.Array:
    # With no leash, a lucky run outgrows any float. The bet saturates, and so stays finite.
    ceiling = 0.69 * (jnp.finfo(log_wealth.dtype).maxexp - 2)
    return fraction * jnp.exp(jnp.minimum(log_wealth, ceiling))


def ons_step(
    fraction: jax.Array, curvature: Sum, slope: jax.Array, shrink: jax.Array
) -> tuple[jax.Array, Sum]:
    """Algorithm 5, in units that make the interval [-1/2, 1/2]. The next is `shrink` as wide."""
    curvature = curvature.plus(slope**2)
    moved = fraction - ratio(slope, BETA * curvature.value)
    return jnp.clip(ratio(moved, shrink), -0.5, 0.5), curvature.times(shrink**2)


@leafwise_apart
def _play_round(
    grad: jax.Array, hint: jax.Array, next_hint: jax.Array, *old: jax.Array
) -> tuple[jax.Array, ...]:
    log_wealth, fraction, *curvature = old
    next_hint = jnp.maximum(hint, next_hint)
    coin = jnp.clip(ratio(grad, hint), -1, 1)
    shrink = jnp.maximum(shrinkage(hint, next_hint), jnp.finfo(hint.dtype).tiny)

    gain = -coin * fraction  # -g v
    log_wealth += jnp.log1p(gain) + jnp.log(shrink)  # W <- W - g w
    fraction, total = ons_step(fraction, Sum(*curvature), coin / (1 + gain), shrink)
    return next_hint, log_wealth, fraction, *total


class Logs(NamedTuple):
    """Logarithms of the bettor's constants, in units of H, each on its worse side."""

    epsilon: jax.Array
    alpha: jax.Array
    growth: jax.Array  # of 1 + V / alpha
    floor: jax.Array  # of a = epsilon (1 + V / alpha)**-kappa


def constants(facts: Facts, initial_wealth: ArrayLike, alpha: ArrayLike) -> Logs:
    least = jnp.log(facts.first_hint) - jnp.log(facts.hint)
    most = least if facts.exact.get("first_hint") else 0
    log_wealth, log_alpha = jnp.log(initial_wealth), jnp.log(alpha)
    growth = jax.nn.softplus(jnp.log(facts.squares) - (log_alpha + 2 * least))
    return Logs(
        log_wealth + most, log_alpha + 2 * most, growth, log_wealth + least - KAPPA * growth
    )


def _theorem_1(
    facts: Facts,
    r: jax.Array,
    *,
    initial_wealth: ArrayLike,
    alpha: ArrayLike,
    initial_hint: ArrayLike | None,
    restart_factor: ArrayLike | None,
) -> jax.Array:
    """epsilon + r max(8 H (ln(8 H r / a) - 1), 2 sqrt(V' ln(1 + 4 V' r^2 / a^2))), as corrected."""
    facts = with_first_hint(facts, initial_hint)
    if restart_factor is not None:
        return _over_epochs(facts, r, initial_wealth, alpha, restart_factor)
    logs = constants(facts, initial_wealth, alpha)
    padded = facts.squares + 2 * BETA * jnp.exp(logs.alpha)  # V'
    log_gain = jnp.log(r) - logs.floor
    linear = 8 * (math.log(8) + log_gain - 1)
    root = 2 * jnp.sqrt(padded * jax.nn.softplus(jnp.log(4 * padded) + 2 * log_gain))
    return facts.hint * (jnp.exp(logs.epsilon) + r * jnp.where(r > 0, jnp.maximum(linear, root), 0))


def _over_epochs(
    facts: Facts, r: jax.Array, initial_wealth: ArrayLike, alpha: ArrayLike, factor: ArrayLike
) -> jax.Array:
    """Theorem 1 summed over the epochs between restarts, whose hints grow geometrically."""
    log_factor, log_steps = jnp.log(factor), jnp.log(jnp.maximum(facts.steps, 1))
    log_n = jax.nn.softplus(log_steps + 2 * log_factor - jnp.log(alpha))
    epochs = 1 + jnp.ceil(log_steps / (2 * log_factor))
    log_gain = jnp.log(r) - jnp.log(initial_wealth)
    first = jnp.maximum(0, math.log(8) + log_factor + log_gain + KAPPA * log_n)
    second = jax.nn.softplus(jnp.log(4 * alpha) + (1 + 2 * KAPPA) * log_n + 2 * log_gain)
    spread = jnp.sqrt(epochs * facts.squares) + 2 * (1 + jnp.sqrt(alpha))
    return facts.hint * (2 * initial_wealth + r * (24 * first + 2 * jnp.sqrt(second) * spread))


def coin_betting(
    *,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 1.0,
    initial_hint: ArrayLike | None = None,
    restart_factor: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1: bets a learned fraction of its wealth, given a bound on each next gradient.

    Every coordinate is a bettor of its own. With beta = (2 - ln 3) / 2:

        w = v W
        W <- W - g w
        z = g / (1 - g v),  A <- A + z^2
        v <- clip(v - z / (beta A), -1 / (2 next_hint), 1 / (2 next_hint))

    `update` needs `next_hint=`: one number, or a tree like the params. `leash` and
    `remove_hints` make it up for you. A hint below an earlier one counts as the earlier one,
    and a gradient beyond its hint is clipped to it, which voids the guarantee.

    Args:
        initial_wealth: In units of the params. The paper's epsilon is this times h_1.
        alpha: The paper's alpha is this times h_1 squared; A starts at four times that.
        initial_hint: h_1. By default, the first `next_hint` that is not 0.
        restart_factor: If given, at least 2: start afresh whenever the hint has grown by this
            factor. That frees the bound from a tiny first gradient, but each restart sends
            the point back to the start.

    Examples:
        >>> tx = ol.coin_betting()
        >>> update, state = tx.update(-1.0, tx.init(0.0), next_hint=1.0)
        >>> print(f"{update:.4f}")
        0.4438
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha = check_range("alpha", alpha, above=0)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)
    restart_factor = check_optional("restart_factor", restart_factor, at_least=2)

    def fresh(hint: Tree) -> BettorState:
        def full(value: ArrayLike) -> Tree:
            return jax.tree.map(lambda h: jnp.zeros_like(h) + like(value, h), hint)

        log_wealth = jax.tree.map(jnp.log, full(initial_wealth))
        epoch_hint = None if restart_factor is None else jax.tree.map(jnp.copy, hint)
        return BettorState(hint, log_wealth, full(0), full(4 * alpha), full(0), epoch_hint)

    def step(state: BettorState, feedback: Feedback) -> tuple[Tree, BettorState]:
        first = first_given(initial_hint, feedback.hint, feedback.next_hint)
        hint = jax.tree.map(or_else, state.hint, broadcast(first, state.hint))
        given = feedback.grads, hint, broadcast(feedback.next_hint, hint)
        new = BettorState(*_play_round(*given, *state[1:5]))
        if restart_factor is not None:
            new = new._replace(epoch_hint=jax.tree.map(or_else, state.epoch_hint, hint))
            ends = jax.tree.map(
                lambda h, start: h > like(restart_factor, h) * start, new.hint, new.epoch_hint
            )
            pairs = zip(fresh(new.hint), new, strict=True)
            new = BettorState(*(jax.tree.map(jnp.where, ends, *pair) for pair in pairs))
        return optax.tree.sub(new.point(), state.point()), new

    options = {"initial_hint": initial_hint, "restart_factor": restart_factor}
    return reduction(
        "coin_betting",
        None,
        lambda params: fresh(COORDINATES.zeros(params)),
        step,
        bound=Partial(_theorem_1, initial_wealth=initial_wealth, alpha=alpha, **options),
        needs_hints=True,
        blocks="coordinate",
        traits={"unbounded": True, "initial_hint": initial_hint},
    )
