"""COCOB's bettor in its provable form, for hints that rise. docs/proofs.md has the proof."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import trees
from optax_leashed._core.arguments import check_optional, check_range
from optax_leashed._core.arrays import dither, dithered_add, ratio
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.protocol import Facts, Feedback, reduction
from optax_leashed._core.trees import Tree
from optax_leashed._paper.coin_betting import BETTOR
from optax_leashed._paper.remove_hints import given_hints, with_first_hint


class TanhState(NamedTuple):
    """One bettor a coordinate, in units of its hint h."""

    hint: Tree  # h; 0 until the first hint that is not
    wealth: Tree  # W / h
    drift: Tree  # S / h
    norms: Tree  # A / h
    alpha: jax.Array  # as it was when the point was played
    steps: jax.Array

    def point(self) -> Tree:
        return _bet(self.wealth, self.drift, self.norms, alpha=self.alpha)

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": trees.largest_entry(self.hint), "wealth": GLOBAL.sum(self.wealth)}


@trees.leafwise
def _bet(wealth: jax.Array, drift: jax.Array, norms: jax.Array, *, alpha: jax.Array) -> jax.Array:
    return wealth * jnp.tanh(drift / (norms + alpha))


@trees.leafwise
def _play(*leaves: jax.Array, paid: jax.Array, shift: jax.Array) -> tuple[jax.Array, ...]:
    grad, size, hint, next_hint, bet, wealth, drift, norms = leaves
    # With no leash, a lucky run outgrows any float. The wealth saturates, and so stays finite.
    most = float(jnp.finfo(hint.dtype).max) / 8
    hint, next_hint = jnp.minimum(hint, most), jnp.minimum(next_hint, most)
    unit = ratio(1, next_hint)
    coin, lost = -jnp.clip(grad, -hint, hint) * unit, (next_hint - hint) * unit

    def add(total: jax.Array, term: jax.Array) -> jax.Array:
        """In the next hint's unit. Late in a run, that is less than one float from `total`."""
        nudged = dithered_add(total, term - total * lost, shift)
        return jnp.where(lost > 0.5, total * (hint * unit) + term, nudged)

    wealth = jnp.minimum(add(wealth, paid * lost + coin * bet), most)
    return next_hint, wealth, add(drift, coin), add(norms, jnp.minimum(hint, size) * unit)


def _theorem(
    facts: Facts, r: jax.Array, *, initial_wealth: Any, alpha: Any, initial_hint: Any
) -> Any:
    """H (epsilon + r sqrt(b ln(1 + b r^2 / a^2))), since W / H is at least a exp(S^2 / 2b)."""
    facts = facts if initial_hint is None else with_first_hint(facts, initial_hint)
    b = facts.norms + (alpha - 1)
    log_a = jnp.log(initial_wealth) - jnp.log(b / (alpha - 1)) / 2
    gain = r * jnp.sqrt(b * jax.nn.softplus(jnp.log(b) + 2 * (jnp.log(r) - log_a)))
    return facts.hint * (initial_wealth + gain)


def tanh_betting(
    *,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 2.0,
    initial_hint: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """COCOB (Orabona and Tommasi, 2017), for hints that rise. It fits wherever `coin_betting` does.

    Every coordinate is a bettor of its own, which starts with S = A = 0 and W = epsilon h_1:

        w = (W / h) tanh(S / (A + alpha h))
        W <- W - g w + epsilon (next_hint - h);  S <- S - g;  A <- A + |g|

    Its regret at distance r is about r sqrt(H A), where H is the last hint; the first plays no
    part. That of `coin_betting` is the better where most gradients are far under H.

    Args:
        initial_wealth: epsilon, in units of the params. Over `alpha`, about the first step.
        alpha: Above 1. The bets stay timid, and the wealth steady, for about this many steps.
        initial_hint: h_1. By default, the first `next_hint` that is not 0.

    Examples:
        >>> print(ol.play(ol.tanh_betting(), -jnp.ones(4), next_hints=1.0).iterates.round(2))
        [0.   0.32 0.61 1.04]
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha = check_range("alpha", alpha, above=1)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)

    def init(params: Tree) -> TanhState:
        hint, drift, norms = (optax.tree.zeros_like(params) for _ in range(3))
        wealth = optax.tree.add(hint, trees.broadcast(initial_wealth, hint))
        (first_alpha,) = trees.scalars(params, alpha)
        return TanhState(hint, wealth, drift, norms, first_alpha, trees.counter())

    def step(state: TanhState, feedback: Feedback) -> tuple[Tree, TanhState]:
        steps, bet = optax.safe_increment(state.steps), state.point()
        given = feedback.grads, feedback.size, *given_hints(state.hint, feedback, initial_hint)
        old = bet, state.wealth, state.drift, state.norms
        sums = _play(*given, *old, paid=initial_wealth, shift=dither(steps))
        new = TanhState._make([*sums, jnp.asarray(alpha, state.alpha.dtype), steps])
        return optax.tree.sub(new.point(), bet), new

    bound = Partial(_theorem, initial_wealth=initial_wealth, alpha=alpha, initial_hint=initial_hint)
    return reduction("tanh_betting", None, init, step, bound=bound, **BETTOR)
