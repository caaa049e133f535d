"""Tanh bettors that earn their wealth. docs/leashed-cocob.md has the proof."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.ground import unwound
from optax_leashed._learners.tanh_betting import bet, floor_terms, most_gain, witnessed_gain
from optax_leashed._learners.wages import DECLINE, LIMITS, first_wealth, next_wealth
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import after, in_place, settled, unshared
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import clamped, larger, like, ratio
from optax_leashed._numerics.trees import Tree, counter, map_fields, widest_dtype
from optax_leashed._part import Facts, Feedback, NoProof, Part, Traits, proof
from optax_leashed._part.proof import Theorem

IDLE = 0.01  # a coin under this leaves its bettor idle
REVIEWS = 64  # idle bettors are looked for about this often as t doubles


class _Bettors(NamedTuple):
    hint: Tree
    winnings: Tree
    drift: Tree
    norms: Tree


class Books(NamedTuple):
    """In raw units, and with nothing given up. Whatever else a bettor holds, it was paid."""

    won: Tree  # the sum of -g w
    drift: Tree  # the sum of -g


class EarnedState(NamedTuple):
    """One bettor a coordinate, in units of its hint h."""

    hint: Tree  # h; 0 until the first hint that is not
    winnings: Tree  # W / h, less `wealth`
    drift: Tree  # S / h
    norms: Tree  # A / h; negated while the bettor has been idle since the last review
    wealth: jax.Array  # epsilon, which all bettors are paid
    rounds: jax.Array  # N, what `norms` would be if every coin were 1
    limit: jax.Array  # an index into `LIMITS`
    alpha: jax.Array  # as it was when the point was played
    steps: jax.Array
    books: Books | None  # None unless tracked

    def sizes(self) -> Tree:
        return jax.tree.map(jnp.abs, self.norms)

    def point(self) -> Tree:
        def point(winnings: jax.Array, *sums: jax.Array) -> jax.Array:
            return bet(like(self.wealth, winnings) + winnings, *sums, self.alpha)

        return jax.tree.map(point, self.winnings, self.drift, self.sizes())

    def diagnostics(self) -> dict[str, jax.Array]:
        shares = jax.tree.map(lambda a: a / (a + like(self.alpha, a)), self.sizes())
        reached = GLOBAL.sum(jax.tree.map(jnp.sign, self.sizes()))
        step_size = self.wealth * ratio(GLOBAL.sum(shares), reached * self.rounds)
        limits = {f"limited_by_{name}": self.limit == i for i, name in enumerate(LIMITS)}
        flags = {key: like(flag, step_size) for key, flag in limits.items()}
        return {"step_size": step_size, "wealth": self.wealth} | flags


def most_falls(steps: jax.Array) -> jax.Array:
    """How often the hints may be lowered."""
    return 2 * jnp.log2(1 + steps)


def _theorem(
    facts: Facts, r: jax.Array, *, initial_wealth: ArrayLike, alpha: ArrayLike, k: ArrayLike
) -> jax.Array:
    """A tracked run is charged what it was paid, and any other the most that it could be."""
    run, log_t = facts._witnessed, jnp.log(facts.steps + DECLINE)
    b, log_a = floor_terms(run["norms"] if run else facts.steps, initial_wealth, alpha)
    log_a -= 2 * DECLINE * log_t
    if run:
        wealth = run["wealth"] + run["winnings"]
        floor = jnp.minimum(jnp.exp(log_a + run["drift"] ** 2 / (2 * b)), wealth)
        gain = witnessed_gain(r, ratio(run["whole_drift"], run["hint"]), floor)
        return run["hint"] * (wealth + gain) - run["won"]
    most = jnp.maximum(k * jnp.sqrt(facts.steps), initial_wealth)
    changes = 1 + DECLINE * log_t + most_falls(facts.steps)
    drift = jnp.sqrt(2 * b * (jnp.log(2 * most) - log_a))
    payments = (changes + jnp.log(most) - jnp.log(initial_wealth)) * (most + most_gain(r, b, log_a))
    returns = 2 * REVIEWS * jnp.log2(1 + facts.steps) * r * drift
    return facts.hint * (payments + changes * (most + r * drift) + returns)


class _Round(NamedTuple):
    """What all bettors share in one round."""

    wealth: jax.Array  # epsilon'
    paid: jax.Array  # the share of it that is new
    withdrawn: jax.Array  # the share of epsilon that is gone
    pace: jax.Array
    homing: jax.Array  # at a review, from a param's gap to its iterate's; else 0
    alpha: jax.Array
    least: jax.Array
    radius: jax.Array
    shift: jax.Array
    was_review: jax.Array


def _is_review(step: jax.Array) -> jax.Array:
    binade = jnp.int32(2**30) >> (jax.lax.clz(step) - 1)
    return step % jnp.maximum(binade // REVIEWS, 1) == 0


def _given_up(
    old: _Bettors, hint: jax.Array, next_hint: jax.Array, grad: jax.Array, radius: jax.Array
) -> jax.Array:
    """The share of its sums that a bettor gives up as its hint rises.

    Were that the share by which the hint rises, the bet would fall back towards the start, however
    small the gradient. So the drift gives up no more than this gradient could put back.
    """
    rise, drift = next_hint - hint, jnp.abs(old.drift)
    size = jnp.where(jnp.abs(grad) < hint, jnp.abs(grad), next_hint)  # before it was truncated
    is_held = (rise * drift > size) & (old.winnings <= radius)
    least = float(jnp.finfo(hint.dtype).tiny)
    return jnp.where(is_held, size, rise) / larger(least, jnp.where(is_held, drift, 1) * next_hint)


@jax.jit
def _play_round(
    old: _Bettors,
    hint: jax.Array,
    next_hint: jax.Array,
    grad: jax.Array,
    size: jax.Array,
    point: jax.Array,
    *,
    now: _Round,
) -> _Bettors:
    now = _Round(*(like(value, hint) for value in now))
    lost = _given_up(old, hint, next_hint, grad, now.radius)
    for_winnings, for_drift, for_norms = (
        1 / larger(float(jnp.finfo(h.dtype).tiny), h) for h in unshared(next_hint, 3)
    )

    def add(total: jax.Array, term: jax.Array) -> jax.Array:
        """Late in a run, the change is less than one float of `total`."""
        return (1 - now.paid) * dithered_add(total, now.pace * (term - total * lost), now.shift)

    norms = jnp.abs(add(jnp.abs(old.norms), size * for_norms))
    is_idle = (size * for_norms <= IDLE) & ((now.was_review > 0) | (old.norms < 0))
    return _Bettors(
        hint=next_hint,
        winnings=(1 - now.withdrawn) * add(old.winnings, -grad * for_winnings * point),
        drift=add(old.drift, -grad * for_drift),
        norms=jnp.where(is_idle, -norms, norms),
    )


@jax.jit
def _steered(
    drift: jax.Array,
    winnings: jax.Array,
    norms: jax.Array,
    param: jax.Array,
    mean: jax.Array,
    *,
    now: _Round,
) -> jax.Array:
    """The drift, moved to make up for a withdrawal, and to take an idle bettor to the average.

    Its last bet was as noisy as any, and no gradient will now correct it. A bettor with few coins
    is merely sparse, and mostly stays. Neither move may take the wealth under its floor.
    """
    now = _Round(*(like(value, drift) for value in now))
    wealth, padded = now.wealth + winnings, jnp.abs(norms) + now.alpha
    is_free = (wealth >= 2 * now.least) & (winnings <= now.radius) & (jnp.abs(param) < jnp.inf)
    goes = (norms < 0) & is_free
    way = jnp.where(goes, now.homing * (param - mean) * norms * padded, 0)
    moved = drift * (1 + now.withdrawn) + way / jnp.where(goes, (REVIEWS - norms) * wealth, 1)
    most = larger(jnp.abs(drift), jnp.sqrt(padded - 1))
    return clamped(moved, -most, most)


def earned_betting(
    initial_wealth: ArrayLike,
    alpha: ArrayLike,
    k: ArrayLike,
    schedule: optax.ScalarOrSchedule | None,
    interpolation: float,
    *,
    keeps_books: bool,
) -> Part:
    """For a leash of k sqrt(t), whose hints it trusts, under `online_to_batch`.

    With V for the winnings, and all three sums in units of the hint:

        w = (epsilon + V) tanh(S / (A + alpha))
        c = -g / h',  q = max(h / h', 1 - |c| / |S|)
        V, S, A <- q V + c w,  q S + c,  q A + |c|

    When epsilon changes, S is scaled against it, so that no bet moves.
    """

    def init(params: Tree) -> EarnedState:
        dtype = widest_dtype(params)
        return EarnedState(
            **{name: COORDINATES.zeros(params) for name in _Bettors._fields},
            wealth=jnp.array(initial_wealth, dtype),
            rounds=GLOBAL.zeros(params),
            limit=counter(),
            alpha=jnp.array(alpha, dtype),
            steps=counter(),
            books=Books(*map(COORDINATES.zeros, (params, params))) if keeps_books else None,
        )

    def next_round(state: EarnedState, point: Tree, feedback: Feedback) -> tuple[_Round, Tree]:
        steps = optax.safe_increment(state.steps)
        t, pace = (
            like(steps, state.wealth),
            schedule(state.steps) if callable(schedule) else schedule,
        )
        pace, radius = (
            jnp.clip(like(1 if pace is None else pace, t), 0, 1),
            like(k, t) * jnp.sqrt(t),
        )
        first = first_wealth(like(initial_wealth, t), radius, feedback)
        state = state._replace(wealth=jnp.where(state.steps == 0, first, state.wealth))
        wealth, limit = next_wealth(state, point, feedback, initial_wealth, radius)
        now = _Round(
            wealth=wealth,
            paid=larger(0, wealth - state.wealth) / wealth,
            withdrawn=larger(0, state.wealth - wealth) / state.wealth,
            pace=pace,
            homing=jnp.where(_is_review(steps), pace / (1 - interpolation), 0),
            alpha=like(alpha, t),
            least=like(initial_wealth, t),
            radius=radius,
            shift=dither(steps),
            was_review=_is_review(state.steps),
        )
        rounds = dithered_add(state.rounds, pace * (1 - state.rounds / (t + 1)), now.shift)
        scalars = {"wealth": wealth, "rounds": (1 - now.paid) * rounds, "limit": limit}
        scalars |= {"alpha": now.alpha, "steps": steps}
        return settled((now, scalars))

    def step(state: EarnedState, feedback: Feedback) -> tuple[Tree, EarnedState]:
        point, old = state.point(), _Bettors(*state[:4])
        now, scalars = next_round(state, point, feedback)
        given = feedback.hint, feedback.next_hint, feedback.grads, feedback.size, point
        new = map_fields(functools.partial(_play_round, now=now), old, *given)
        radius = like(k, now.radius) * jnp.sqrt(like(state.steps, now.radius))
        played = jax.tree.map(lambda w: clamped(w, -like(radius, w), like(radius, w)), point)
        winnings, norms = in_place(
            (unwound(new.winnings, played, feedback), new.norms), (old.winnings, old.norms)
        )
        trees = new.drift, winnings, norms, feedback._outer_params, feedback._average
        drift = jax.tree.map(functools.partial(_steered, now=now), *trees)
        # With no drift left it would seem confined, and hold down the wealth of all.
        drift = in_place(unwound(drift, played, feedback, kept=0.5), old.drift)
        hint = jax.tree.map(after, new.hint, winnings, drift, norms)  # they read the old one
        books = state.books and Books(
            optax.tree.sub(state.books.won, optax.tree.mul(feedback.grads, point)),
            optax.tree.sub(state.books.drift, feedback.grads),
        )
        result = in_place(EarnedState(hint, winnings, drift, norms, books=books, **scalars), state)
        return optax.tree.sub(result.point(), point), result

    theorem: Theorem | NoProof = Partial(_theorem, initial_wealth=initial_wealth, alpha=alpha, k=k)
    if schedule is not None:
        theorem = NoProof("`schedule` is a heuristic")
    bound = proof("earned_betting", theorem, needs_hints=True)
    return Part("earned_betting", init, step, bound, COORDINATES, True, Traits(is_unbounded=True))
