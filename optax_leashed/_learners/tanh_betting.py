"""COCOB's bettor in its provable form, for hints that rise. docs/proofs.md has the proof."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional, check_range
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import leafwise_apart, leafwise_stored
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import capped, faded, or_else, over
from optax_leashed._numerics.trees import Tree, broadcast, counter, largest_entry, widest_dtype
from optax_leashed._protocol import Facts, Feedback, first_given, reduction
from optax_leashed._protocol.bounds import with_first_hint

# A sum in the state and the same sum in the certificate may differ by this share.
_ROUNDING = 1e-3


class TanhState(NamedTuple):
    """One bettor a coordinate, in units of its hint h."""

    hint: Tree  # h; 0 until the first hint that is not
    wealth: Tree  # W / h
    drift: Tree  # S / h
    norms: Tree  # A / h
    alpha: jax.Array  # as it was when the point was played
    steps: jax.Array
    account: None = None  # part of the released layout

    def point(self) -> Tree:
        return _bets(self.wealth, self.drift, self.norms, alpha=self.alpha)

    def rescaled(self, factor: jax.Array) -> "TanhState":
        return self._replace(hint=faded(self.hint, factor))

    def figures(self) -> dict[str, Tree]:
        return {"hint": self.hint, "drift": self.drift, "norms": self.norms}

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": largest_entry(self.hint), "wealth": GLOBAL.sum(self.wealth)}


@leafwise_stored
def _bets(wealth: jax.Array, drift: jax.Array, norms: jax.Array, *, alpha: jax.Array) -> jax.Array:
    return wealth * jnp.tanh(drift / (norms + alpha))


@leafwise_apart
def _play_round(*leaves: jax.Array, paid: jax.Array, shift: jax.Array) -> dict[str, Any]:
    grad, size, first_hint, next_hint, point, hint, wealth, drift, norms = leaves
    hint = capped(or_else(hint, first_hint))
    next_hint = capped(jnp.maximum(hint, next_hint))
    unit = over(jnp.ones_like(hint), next_hint)
    coin, lost = -jnp.clip(grad, -hint, hint) * unit, (next_hint - hint) * unit

    def add(total: jax.Array, term: jax.Array) -> jax.Array:
        """In the next hint's unit. Late in a run, that is less than one float from `total`."""
        nudged = dithered_add(total, term - total * lost, shift)
        return jnp.where(lost > 0.5, total * (hint * unit) + term, nudged)

    # With no leash, a lucky run outgrows any float. The wealth saturates, and so stays finite.
    wealth = capped(add(wealth, paid * lost + coin * point))
    norms = add(norms, jnp.minimum(hint, size) * unit)
    return {"hint": next_hint, "wealth": wealth, "drift": add(drift, coin), "norms": norms}


def floor_terms(
    norms: jax.Array, initial_wealth: ArrayLike, alpha: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """b and ln a. In units of the hint, the wealth is at least a exp(S^2 / 2b)."""
    return norms + (alpha - 1), jnp.log(initial_wealth) - jnp.log1p(norms / (alpha - 1)) / 2


def most_gain(r: jax.Array, b: jax.Array, log_a: jax.Array) -> jax.Array:
    """The most of r |S| less that floor, for any S."""
    return r * jnp.sqrt(b * jax.nn.softplus(jnp.log(b) + 2 * (jnp.log(r) - log_a)))


def witnessed_gain(r: jax.Array, drift: jax.Array, floor: jax.Array) -> jax.Array:
    """r |S| less the floor, with room for rounding."""
    return r * ((1 + _ROUNDING) * jnp.abs(drift) + 1) - floor / 2


def _theorem(
    facts: Facts,
    r: jax.Array,
    *,
    initial_wealth: ArrayLike,
    alpha: ArrayLike,
    initial_hint: ArrayLike | None,
    first_share: ArrayLike,
) -> jax.Array:
    """The regret is at most H (epsilon + r |S| - a exp(S^2 / 2b)), with S in units of H."""
    if initial_hint is not None:
        facts = with_first_hint(facts, initial_hint)
    run = {"hint": facts.hint, "norms": facts.norms, **facts.exact}
    b, log_a = floor_terms(run["norms"], first_share * initial_wealth, alpha)
    gain = most_gain(r, b, log_a)
    if "drift" in run:
        floor = jnp.minimum(jnp.exp(log_a + run["drift"] ** 2 / (2 * b)), gain)
        gain = jnp.minimum(gain, witnessed_gain(r, run["drift"], floor))
    return run["hint"] * (initial_wealth + gain)


def tanh_betting(
    *,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 2.0,
    initial_hint: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Bets by the record of its coins so far. It fits wherever `coin_betting` does.

    This is COCOB (Orabona and Tommasi, 2017), extended to hints h that rise. Every coordinate is
    a bettor of its own, which starts with S = A = 0 and W = `initial_wealth` h_1:

        w = (W / h) tanh(S / (A + alpha h))
        W <- W - g w + initial_wealth (next_hint - h)
        S <- S - g,  A <- A + |g|

    Its regret against a point at distance r is about r sqrt(H A), up to a logarithm, where H is
    the last hint. The first hint plays no part in that. Hints are as in `coin_betting`, whose
    bound is the better where most gradients are far under H.

    Args:
        initial_wealth: In units of the params. Over `alpha`, about the length of the first step.
        alpha: Above 1. The bets stay timid, and the wealth steady, for about this many steps.
        initial_hint: h_1. By default, the first `next_hint` that is not 0.

    Examples:
        >>> run = ol.play(ol.tanh_betting(), -jnp.ones(4), next_hints=1.0)
        >>> print(run.iterates.round(2))
        [0.   0.32 0.61 1.04]
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha = check_range("alpha", alpha, above=1)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)

    def init(params: Tree) -> TanhState:
        hint, drift, norms = (COORDINATES.zeros(params) for _ in range(3))
        wealth = optax.tree.add(hint, broadcast(initial_wealth, hint))
        return TanhState(
            hint, wealth, drift, norms, jnp.array(alpha, widest_dtype(params)), counter()
        )

    def step(state: TanhState, feedback: Feedback) -> tuple[Tree, TanhState]:
        steps, point = optax.safe_increment(state.steps), state.point()
        first = first_given(initial_hint, feedback.hint, feedback.next_hint)
        hints = broadcast(first, state.hint), broadcast(feedback.next_hint, state.hint)
        given = feedback.grads, feedback.size, *hints, point
        sums = _play_round(*given, *state[:4], paid=initial_wealth, shift=dither(steps))
        new = feedback.commit(state, alpha=alpha, steps=steps, **sums)
        return optax.tree.sub(new.point(), point), new

    terms = {"initial_wealth": initial_wealth, "alpha": alpha, "initial_hint": initial_hint}
    return reduction(
        "tanh_betting",
        None,
        init,
        step,
        bound=Partial(_theorem, first_share=1.0, **terms),  # a tracked state's layout has the share
        needs_hints=True,
        blocks="coordinate",
        traits={"unbounded": True, "initial_hint": initial_hint},
        commits=True,
    )
