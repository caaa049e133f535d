"""Algorithm 1: coin betting with hints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._learners.ons import Ons, ons_step
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import COORDINATES
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree, broadcast, map_fields
from optax_leashed._part import Feedback, Part, transformation


class BettorState(NamedTuple):
    """One bettor a coordinate, in units of its hint h, so that no scale can overflow it."""

    hint: Tree  # h; 0 until the first hint that is not
    log_wealth: Tree  # ln(W / h)
    fraction: Tree  # v h
    curvature: Tree  # A / h**2
    curvature_carry: Tree
    epoch_hint: Tree  # h at the last restart; None without restarts

    def point(self) -> Tree:
        return jax.tree.map(_bet, self.fraction, self.log_wealth)


def _bet(fraction: jax.Array, log_wealth: jax.Array) -> jax.Array:
    # With no leash, a lucky run outgrows any float. The bet saturates, and so stays finite.
    ceiling = 0.69 * (jnp.finfo(log_wealth.dtype).maxexp - 2)
    return fraction * jnp.exp(jnp.minimum(log_wealth, ceiling))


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
    terms = {"initial_wealth": initial_wealth, "alpha": alpha}
    if initial_hint is not None:
        initial_hint = check_range("initial_hint", initial_hint, above=0)
        terms["initial_hint"] = initial_hint
    if restart_factor is not None:
        restart_factor = check_range("restart_factor", restart_factor, at_least=2)
        terms["restart_factor"] = restart_factor

    def fresh(hint: jax.Array) -> BettorState:
        return BettorState(
            hint=hint,
            log_wealth=jnp.zeros_like(hint) + jnp.log(like(initial_wealth, hint)),
            fraction=jnp.zeros_like(hint),
            curvature=jnp.zeros_like(hint) + 4 * like(alpha, hint),
            curvature_carry=jnp.zeros_like(hint),
            epoch_hint=None if restart_factor is None else jnp.copy(hint),
        )

    def play_round(
        state: BettorState, grad: jax.Array, first_hint: jax.Array, next_hint: jax.Array
    ) -> BettorState:
        hint = jnp.where(state.hint > 0, state.hint, first_hint)
        next_hint = jnp.maximum(hint, next_hint)
        coin = jnp.clip(ratio(grad, hint), -1, 1)
        shrink = jnp.maximum(ratio(hint, next_hint, 1.0), jnp.finfo(hint.dtype).tiny)

        gain = -coin * state.fraction
        log_wealth = state.log_wealth + (jnp.log1p(gain) + jnp.log(shrink))
        ons = Ons(state.fraction, state.curvature, state.curvature_carry)
        new = BettorState(next_hint, log_wealth, *ons_step(ons, coin / (1 + gain), shrink), None)
        if restart_factor is None:
            return new
        epoch_hint = jnp.where(state.epoch_hint > 0, state.epoch_hint, hint)
        restart = next_hint > like(restart_factor, hint) * epoch_hint
        return optax.tree.where(restart, fresh(next_hint), new._replace(epoch_hint=epoch_hint))

    def init(params: Tree) -> BettorState:
        hints = COORDINATES.zeros(params)
        epochs = None if restart_factor is None else hints
        layout = BettorState(hints, hints, hints, hints, hints, epochs)
        return map_fields(lambda _, hint: fresh(hint), layout, hints)

    def step(state: BettorState, feedback: Feedback) -> tuple[Tree, BettorState]:
        first = next(h for h in (initial_hint, feedback.hint, feedback.next_hint) if h is not None)
        hints = broadcast(first, state.hint), broadcast(feedback.next_hint, state.hint)
        new = map_fields(play_round, state, feedback.grads, *hints)
        return optax.tree.sub(new.point(), state.point()), new

    return transformation(
        Part("coin_betting", init, step, COORDINATES, needs_hints=True, terms=terms)
    )
