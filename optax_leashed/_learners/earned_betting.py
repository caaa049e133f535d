"""Tanh bettors that earn their wealth. docs/proofs.md has the proof."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.tanh_betting import floor_terms, most_gain, witnessed_gain
from optax_leashed._learners.wages import (
    DECLINE,
    INITIAL_WEALTH,
    LIMITS,
    first_wealth,
    lowest_wealth,
    next_wealth,
)
from optax_leashed._networks.spikes import most_cuts
from optax_leashed._numerics.arguments import check_range, check_schedule
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import after, leafwise, leafwise_apart, leafwise_stored
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import capped, faded, like, or_else, over, ratio
from optax_leashed._numerics.trees import Tree, broadcast, counter, widest_dtype
from optax_leashed._protocol import Facts, Feedback, Ground, reduction
from optax_leashed._protocol.feedback import norms_by_leaf

ALPHA, K = 300.0, 1e6
IDLE = 0.01  # a coin under this leaves its bettor idle
REVIEWS = 64  # idle bettors are looked for about this often as t doubles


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
    scale: jax.Array  # about the sum of the hints: a unit for sums over all bettors
    alpha: jax.Array  # as it was when the point was played
    limit: jax.Array  # an index into `LIMITS`
    steps: jax.Array
    books: Books | None = None  # None unless tracked

    def sizes(self) -> Tree:
        return jax.tree.map(jnp.abs, self.norms)

    def point(self) -> Tree:
        return _bets(self.winnings, self.drift, self.norms, wealth=self.wealth, alpha=self.alpha)

    def when_tracked(self) -> "EarnedState":
        return self._replace(books=Books(*map(COORDINATES.zeros, self[:2])))

    def rescaled(self, factor: jax.Array) -> "EarnedState":
        hint, scale = faded((self.hint, self.scale), factor)
        return self._replace(hint=hint, scale=scale, books=GLOBAL.scale(factor, self.books))

    def figures(self) -> dict[str, Tree]:
        names = "hint", "winnings", "drift", "wealth", "rounds"
        books = {} if self.books is None else {"won": self.books.won, "total": self.books.drift}
        return {name: getattr(self, name) for name in names} | {"norms": self.sizes()} | books

    def diagnostics(self) -> dict[str, jax.Array]:
        shares = jax.tree.map(lambda a: a / (a + like(self.alpha, a)), self.sizes())
        reached = GLOBAL.sum(jax.tree.map(jnp.sign, self.sizes()))
        step_size = self.wealth * ratio(GLOBAL.sum(shares), reached * self.rounds)
        limits = {f"limited_by_{name}": self.limit == i for i, name in enumerate(LIMITS)}
        flags = {key: like(flag, step_size) for key, flag in limits.items()}
        return {"step_size": step_size, "wealth": self.wealth} | flags


@leafwise_stored
def _bets(
    winnings: jax.Array, drift: jax.Array, norms: jax.Array, *, wealth: jax.Array, alpha: jax.Array
) -> jax.Array:
    return (wealth + winnings) * jnp.tanh(drift / (jnp.abs(norms) + alpha))


class _Round(NamedTuple):
    """What all bettors share in one round."""

    wealth: jax.Array  # epsilon'
    paid: jax.Array  # the share of it that is new
    withdrawn: jax.Array  # the share of epsilon that is gone
    pace: jax.Array
    homing: jax.Array  # at a review, the iterate's lead times the pace; else 0
    alpha: jax.Array
    least: jax.Array
    radius: jax.Array
    shift: jax.Array
    was_review: jax.Array


def _is_review(step: jax.Array) -> jax.Array:
    binade = jnp.int32(2**30) >> (jax.lax.clz(step) - 1)
    return step % jnp.maximum(binade // REVIEWS, 1) == 0


@leafwise_stored
def _may_hold(winnings: jax.Array, *, radius: jax.Array) -> jax.Array:
    return winnings <= radius


@leafwise_apart
def _play_round(*leaves: jax.Array, now: _Round) -> tuple[jax.Array, ...]:
    winnings, drift, norms, grad, size, hint, next_hint, bet, may_hold, is_beyond = leaves
    grad, size = jnp.clip(grad, -hint, hint), jnp.minimum(hint, size)
    # To give up the whole share by which the hint rises would take the bet back towards the start,
    # however small the gradient. So the drift gives up no more than this gradient could put back.
    rise, uncut = next_hint - hint, jnp.where(jnp.abs(grad) < hint, jnp.abs(grad), next_hint)
    is_held = jnp.logical_and(may_hold, rise * jnp.abs(drift) > uncut)
    lost = over(jnp.where(is_held, uncut, rise), jnp.where(is_held, jnp.abs(drift), 1) * next_hint)

    def add(total: jax.Array, term: jax.Array) -> jax.Array:
        """Late in a run, the change is less than one float of `total`."""
        return (1 - now.paid) * dithered_add(total, now.pace * (term - total * lost), now.shift)

    winnings = (1 - now.withdrawn) * add(winnings, over(-grad, next_hint) * bet)
    is_idle = (size <= IDLE * next_hint) & (now.was_review | (norms < 0))
    norms = jnp.abs(add(jnp.abs(norms), over(size, next_hint)))
    return (
        # A bettor behind a wall is wound back, since its swings would throw the params along that.
        jnp.where(is_beyond, 0, winnings),
        add(drift, over(-grad, next_hint)),
        jnp.where(is_idle, -norms, norms),
    )


@leafwise
def _steered(*leaves: jax.Array, now: _Round) -> jax.Array:
    """The drift, moved to make up for a withdrawal, and to take an idle bettor to the average.

    Its last bet was as noisy as any, and no gradient will now correct it. A bettor with few coins
    is merely sparse, and mostly stays. Neither move may take the wealth under its floor.
    """
    drift, winnings, norms, param, mean, is_beyond = leaves
    wealth, padded = now.wealth + winnings, jnp.abs(norms) + now.alpha
    is_free = (wealth >= 2 * now.least) & (winnings <= now.radius) & (jnp.abs(param) < jnp.inf)
    goes = (norms < 0) & is_free
    way = jnp.where(goes, now.homing * (param - mean) * norms * padded, 0)
    moved = drift * (1 + now.withdrawn) + way / jnp.where(goes, (REVIEWS - norms) * wealth, 1)
    most = jnp.maximum(jnp.abs(drift), jnp.sqrt(padded - 1))
    # With no drift left, one that is wound back would seem confined, and hold down all wealth.
    return jnp.clip(moved, -most, most) * jnp.where(is_beyond, 0.5, 1)


def _all_covered(bets: Tree) -> Ground:
    """With nothing known of the params, each bet counts as covered."""
    return Ground(bets, broadcast(0, bets), jnp.ones(()), jax.tree.broadcast(False, bets))


def _theorem(
    facts: Facts, r: jax.Array, *, initial_wealth: ArrayLike, alpha: ArrayLike, k: ArrayLike
) -> jax.Array:
    """A tracked run is charged what it was paid, and any other the most that it could be."""
    run = facts.exact if "won" in facts.exact else {}
    log_t = jnp.log(facts.steps + DECLINE) + facts.steps / facts.memory
    least = lowest_wealth(initial_wealth)
    b, log_a = floor_terms(run["norms"] if run else facts.steps, least, alpha)
    log_a -= 2 * DECLINE * log_t
    if run:
        wealth = run["wealth"] + run["winnings"]
        floor = jnp.minimum(jnp.exp(log_a + run["drift"] ** 2 / (2 * b)), wealth)
        gain = witnessed_gain(r, ratio(run["total"], run["hint"]), floor)
        return run["hint"] * (wealth + gain) - run["won"]
    most = jnp.maximum(k * jnp.sqrt(facts.steps), initial_wealth)
    changes = 1 + DECLINE * log_t + most_cuts(facts.steps, facts.memory)
    drift = jnp.sqrt(2 * b * (jnp.log(2 * most) - log_a))
    payments = (changes + jnp.log(most) - jnp.log(least)) * (most + most_gain(r, b, log_a))
    returns = 2 * REVIEWS * jnp.log2(1 + facts.steps) * r * drift
    return facts.hint * (payments + changes * (most + r * drift) + returns)


def earned_betting(
    *,
    initial_wealth: ArrayLike = INITIAL_WEALTH,
    alpha: ArrayLike = ALPHA,
    k: ArrayLike = K,
    schedule: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`tanh_betting` with a wealth that is earned: the bettors of `leashed_cocob`.

    All coordinates share the wealth epsilon, which rises as their winnings V prove that the
    solution is further off. With V, S and A in units of the hint h:

        w = (epsilon + V) tanh(S / (A + alpha))
        c = -g / h',  q = max(h / h', 1 - |c| / |S|)
        V, S, A <- q V + c w,  q S + c,  q A + |c|

    When epsilon changes, S is scaled against it, so that no bet moves. Under `online_to_batch`,
    only the ground that the params really covered counts as winnings. Past a `memory`, q = h / h'.

    It needs hints, as `coin_betting` does. A `hint` that is given replaces the last `next_hint`.
    `regret_bound` assumes that this is never a rise, and a fall at most 2 log2(1 + T) times.

    Args:
        initial_wealth: The least wealth. In units of the params, and about 1,000 times the rate at
            which Adam would move as far. A small model may start with up to 100 times as much.
            At the default, under `online_to_batch`, params that it would wreck start with less.
        alpha: As in `tanh_betting`.
        k: After t steps, the wealth earned is at most k sqrt(t).
        schedule: For shorter steps: a factor in [0, 1], or a function of the step that gives one.
            It may be added to a run under way. It is outside the proof.

    Examples:
        >>> run = ol.play(ol.earned_betting(), -jnp.ones(100), next_hints=1.0)
        >>> print(run.iterates[1] < 1e-3, run.iterates[-1] > 1e3)
        True True
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha, k = check_range("alpha", alpha, above=1), check_range("k", k, above=0)
    schedule = None if schedule is None else check_schedule(schedule, at_most=1)

    def init(params: Tree) -> EarnedState:
        trees = (COORDINATES.zeros(params) for _ in range(4))
        numbers = (jnp.array(x, widest_dtype(params)) for x in (initial_wealth, 0, 0, alpha))
        fields: Any = *trees, *numbers, counter(), counter()
        return EarnedState(*fields)

    def next_round(
        state: EarnedState, bets: Tree, ground: Ground, feedback: Feedback
    ) -> tuple[_Round, EarnedState]:
        steps, norms = optax.safe_increment(state.steps), norms_by_leaf(feedback)
        t, least = like(steps, state.wealth), like(initial_wealth, state.wealth)
        pace = schedule(state.steps) if callable(schedule) else schedule
        pace = jnp.clip(like(1 if pace is None else pace, t), 0, 1)
        radius = like(k, t) * jnp.sqrt(t)
        first = first_wealth(feedback, least, radius, like(alpha, t))
        old = jnp.where(state.steps == 0, first, state.wealth)
        wealth, limit, hints = next_wealth(
            state._replace(wealth=old), bets, ground, least, radius, feedback
        )
        now = _Round(
            wealth=wealth,
            paid=jnp.maximum(0, wealth - old) / wealth,
            withdrawn=jnp.maximum(0, old - wealth) / old,
            pace=pace,
            homing=jnp.where(_is_review(steps) & bool(feedback.ground), pace * ground.lead, 0),
            alpha=like(alpha, t),
            least=least,
            radius=radius,
            shift=dither(steps),
            was_review=_is_review(state.steps),
        )
        fade = state.rounds / (feedback.age(t) + 1)
        rounds = dithered_add(state.rounds, pace * (1 - fade), now.shift)
        scalars = {"wealth": wealth, "rounds": (1 - now.paid) * rounds, "limit": limit}
        scale = capped(jnp.maximum(hints, like(norms.max(), hints)))
        return now, feedback.commit(state, scale=scale, alpha=now.alpha, steps=steps, **scalars)

    def step(state: EarnedState, feedback: Feedback) -> tuple[Tree, EarnedState]:
        bets, grads = state.point(), feedback.grads
        ground = feedback.ground or _all_covered(bets)
        now, new = next_round(state, bets, ground, feedback)
        next_hint = broadcast(feedback.next_hint, bets)
        if feedback.hint is None:
            hint = jax.tree.map(or_else, state.hint, next_hint)
        else:
            hint = broadcast(feedback.hint, bets)
        next_hint = jax.tree.map(lambda h, n: capped(jnp.maximum(h, n)), hint, next_hint)
        # Under `memory`, a unit that has died must fall back towards its start, or it stays dead.
        t = like(new.steps, now.radius)
        most = jnp.where(t > feedback.age(t), -jnp.inf, now.radius)
        may_hold = _may_hold(state.winnings, radius=most)
        given = grads, feedback.size, hint, next_hint, bets, may_hold, ground.is_beyond
        winnings, drift, norms = _play_round(*state[1:4], *given, now=now)
        new = feedback.commit(new, winnings=winnings, norms=norms)
        place = ground.params, ground.average, ground.is_beyond
        new = feedback.commit(new, drift=_steered(drift, new.winnings, new.norms, *place, now=now))
        books = state.books and Books(
            optax.tree.sub(state.books.won, optax.tree.mul(grads, bets)),
            optax.tree.sub(state.books.drift, grads),
        )
        new = feedback.commit(new, hint=after(next_hint, new.drift), books=books)
        return optax.tree.sub(new.point(), bets), new

    theorem = Partial(_theorem, initial_wealth=initial_wealth, alpha=alpha, k=k)
    return reduction(
        "earned_betting",
        None,
        init,
        step,
        bound=theorem if schedule is None else "`schedule` is a heuristic",
        needs_hints=True,
        blocks="coordinate",
        traits={"unbounded": True},
        commits=True,
    )
