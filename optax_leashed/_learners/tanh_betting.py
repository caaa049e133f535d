"""COCOB's bettor in its provable form, for hints that rise. docs/leashed-cocob.md has the proof."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import after, in_place, unshared, written_out
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import clamped, larger, like, smaller
from optax_leashed._numerics.trees import (
    Tree,
    broadcast,
    counter,
    largest_entry,
    map_fields,
    widest_dtype,
)
from optax_leashed._part import Facts, Feedback, Part, Traits, proof, transformation
from optax_leashed._part.facts import with_first_hint

# A sum in the state and the same sum in the certificate may differ by this share.
_ROUNDING = 1e-3


class _Bettors(NamedTuple):
    hint: Tree
    wealth: Tree
    drift: Tree
    norms: Tree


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
        trees = self.wealth, self.drift, self.norms
        return jax.tree.map(lambda *leaves: bet(*leaves, self.alpha), *trees)

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": largest_entry(self.hint), "wealth": GLOBAL.sum(self.wealth)}


@jax.jit
def bet(wealth: jax.Array, drift: jax.Array, norms: jax.Array, alpha: jax.Array) -> jax.Array:
    padded = norms + like(alpha, norms)
    return written_out(wealth * jnp.tanh(drift / padded), padded)


def capped(value: jax.Array) -> jax.Array:
    """A hint or a wealth, far enough under the largest float to have a reciprocal."""
    # With `smaller`, XLA would write the hints of `earned_betting` to a temporary.
    return jnp.minimum(float(jnp.finfo(value.dtype).max) / 8, value)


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
    run = facts._witnessed or {"hint": facts.hint, "norms": facts.norms}
    b, log_a = floor_terms(run["norms"], first_share * initial_wealth, alpha)
    gain = most_gain(r, b, log_a)
    if facts._witnessed:
        floor = jnp.minimum(jnp.exp(log_a + run["drift"] ** 2 / (2 * b)), gain)
        gain = jnp.minimum(gain, witnessed_gain(r, run["drift"], floor))
    return run["hint"] * (initial_wealth + gain)


class _Given(NamedTuple):
    hint: Tree
    next_hint: Tree
    grad: Tree
    size: Tree


@jax.jit
def _within_hints(given: _Given, last_hint: jax.Array) -> _Given:
    hint = capped(jnp.where(last_hint > 0, last_hint, given.hint))
    next_hint = capped(larger(hint, given.next_hint))
    return _Given(hint, next_hint, clamped(given.grad, -hint, hint), smaller(hint, given.size))


@jax.jit
def _play_round(
    old: _Bettors,
    hint: jax.Array,
    next_hint: jax.Array,
    grad: jax.Array,
    size: jax.Array,
    point: jax.Array,
    *,
    paid: ArrayLike,
    shift: jax.Array,
) -> _Bettors:
    rise, least = next_hint - hint, float(jnp.finfo(hint.dtype).tiny)
    for_wealth, for_drift, for_norms = (1 / larger(least, h) for h in unshared(next_hint, 3))

    def add(total: jax.Array, term: jax.Array, unit: jax.Array) -> jax.Array:
        """In the next hint's `unit`. Late in a run, that is less than one float from `total`."""
        lost = rise * unit
        nudged = dithered_add(total, term - total * lost, shift)
        return jnp.where(lost > 0.5, total * (hint * unit) + term, nudged)

    income = like(paid, hint) * (rise * for_wealth) - grad * for_wealth * point
    return _Bettors(
        hint=next_hint,
        # With no leash, a lucky run outgrows any float. The wealth saturates, and so stays finite.
        wealth=capped(add(old.wealth, income, for_wealth)),
        drift=add(old.drift, -grad * for_drift, for_drift),
        norms=add(old.norms, after(size * for_norms, point), for_norms),
    )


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
    if initial_hint is not None:
        initial_hint = check_range("initial_hint", initial_hint, above=0)

    def init(params: Tree) -> TanhState:
        zeros = _Bettors(*(COORDINATES.zeros(params) for _ in _Bettors._fields))
        wealth = jax.tree.map(lambda leaf: leaf + like(initial_wealth, leaf), zeros.wealth)
        first = zeros._replace(wealth=wealth)
        return TanhState(*first, jnp.array(alpha, widest_dtype(params)), counter())

    def step(state: TanhState, feedback: Feedback) -> tuple[Tree, TanhState]:
        steps = optax.safe_increment(state.steps)
        first = next(h for h in (initial_hint, feedback.hint, feedback.next_hint) if h is not None)
        hints = broadcast(first, state.hint), broadcast(feedback.next_hint, state.hint)
        given = _Given(*hints, feedback.grads, feedback.size)
        bettors = map_fields(
            functools.partial(_play_round, paid=initial_wealth, shift=dither(steps)),
            _Bettors(*state[:4]),
            *map_fields(_within_hints, given, state.hint),
            state.point(),
        )
        new = in_place(TanhState(*bettors, like(alpha, state.alpha), steps), state)
        return optax.tree.sub(new.point(), state.point()), new

    theorem = Partial(
        _theorem,
        initial_wealth=initial_wealth,
        alpha=alpha,
        initial_hint=initial_hint,
        first_share=1.0,  # a tracked state's layout has it
    )
    bound = proof("tanh_betting", theorem, needs_hints=True)
    traits = Traits(is_unbounded=True, initial_hint=initial_hint)
    return transformation(Part("tanh_betting", init, step, bound, COORDINATES, True, traits))
