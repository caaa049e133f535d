"""One step of `leashed_cocob`: cut a spike, earn the wealth, play the bettors' round, average."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core import average, trees
from optax_leashed._core.arrays import dither, finite, like, ratio, root
from optax_leashed._core.average import Window
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.transformation import Round, required
from optax_leashed._core.trees import Tree
from optax_leashed._core.xla import after, apart, computed_once, in_turn
from optax_leashed._networks import bettors, directions, groups, span
from optax_leashed._networks.bettors import INTERPOLATION, RETURN, Bettors, Limits, Step
from optax_leashed._networks.groups import Sums, Units
from optax_leashed._networks.spikes import Spikes
from optax_leashed._networks.wealth import Wealth

POWER = 1.0  # step t weighs t
NEAR = 0.1  # of the leash. Only bets this near the start can afford to ignore a spike
_FLOOR = 0.3  # of a group's root mean square gradient: nearly idle params take no full steps
_MARGIN = 8.0  # in floats of a group's sum


class Options(NamedTuple):
    weight_decay: ArrayLike
    mask: Any
    schedule: optax.ScalarOrSchedule | None
    total_steps: ArrayLike | None
    memory: ArrayLike | None
    initial_wealth: ArrayLike  # 0 for the default
    alpha: ArrayLike
    k: ArrayLike


class Delay(NamedTuple):
    """Counts the steps for which a later stage, such as `optax.apply_every`, held the params."""

    totals: jax.Array  # of each group's params
    updates: jax.Array  # how many should have changed one of those, since one did

    def after(self, sums: Sums) -> "Delay":
        return Delay(sums["y"], jnp.where((sums["y"] == self.totals).all(), self.updates, 0))

    def expecting(self, change: jax.Array, sums: Sums) -> "Delay":
        """`change` is the sum of each group's updates."""
        would_show = jnp.abs(change) > _MARGIN * jnp.finfo(jnp.float32).eps * sums["size"]
        return self._replace(updates=trees.count_if(would_show.any(), self.updates))


class CocobState(NamedTuple):
    mean: Tree  # x
    bettors: Bettors
    wealth: Wealth
    limits: Limits
    window: Window
    span: span.Span
    window_loss: jax.Array  # what a short window has added to the weighted regret
    spikes: Spikes
    start_size: jax.Array  # at least the largest of each group's first params
    delay: Delay

    def average_params(self) -> Tree:
        return jax.tree.map(jnp.real, self.mean)

    def bets(self, each: groups.Groups) -> Tree:
        rows = each.zip(each.spread(each.shared(self.wealth.value)), *self.bettors)
        limits = computed_once(self.limits)
        bets = (bettors.bet(limits, row[0][0], Bettors(*row[1:])) for row in rows)
        return each.treedef.unflatten(bets)

    def diagnostics(self) -> dict[str, jax.Array]:
        (alpha, radius), (wealth, rounds, *_) = self.limits, self.wealth
        each = groups.Groups(self.bettors.hint, (), wealth)
        bets, n = self.bets(each), each.entries.sum()
        shares = each.sums(lambda a: {"": a / (a + like(alpha, a))}, self.bettors.coin_sizes)[""]
        # A bet that is held back dips under the radius now and then, as that grows.
        is_taut = jax.tree.map(lambda w: like(jnp.abs(w) > 0.95 * radius, w), bets)
        return self.wealth.flags() | {
            "step_size": ratio(ratio(wealth * shares, rounds).sum(), n),
            "wealth": jnp.where(each.entries > 0, wealth, 0).max(),
            "hint": trees.largest_entry(self.bettors.hint),
            "distance": GLOBAL.norm(bets),
            "leash_radius": radius,
            "leash_binds": ratio(GLOBAL.sum(is_taut), n),
            "truncated_steps": self.spikes.cuts,
        }


def weights(now: Round, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The coming round's share of the average, and the last round's weight over its own."""
    t = like(steps, now.norm) + 1
    last, share = (span.share(now.age(each), POWER) for each in (jnp.maximum(t - 1, 1), t))
    return share, last * (1 - share) / share


def init(options: Options, given: Tree) -> CocobState:
    params = trees.widen(given)
    wealth, rounds, unit, size, start_size, totals = (groups.zeros(params) for _ in range(6))
    wealth += like(options.initial_wealth, wealth)
    return CocobState(
        mean=average.first_mean(given),
        bettors=Bettors(*(optax.tree.zeros_like(params) for _ in Bettors._fields)),
        wealth=Wealth(wealth, rounds, Units(unit, size), trees.counter()),
        limits=Limits(*trees.scalars(params, options.alpha, 0)),
        window=Window.first(params),
        span=span.Span(*trees.scalars(params, 1, 0, 0)),
        window_loss=GLOBAL.zeros(params),
        spikes=Spikes.first(params),
        start_size=start_size,
        delay=Delay(totals, trees.counter()),
    )


def _terms(*leaves: jax.Array) -> dict[str, jax.Array]:
    g, h, v, a, w, x, y, param = apart(5, *leaves)
    gap = finite(y) - x
    counted = jnp.where(gap == 0, 0, h)  # a frozen entry, on its average, would win for ever
    terms = dict(gg=g * g, h=counted, won=counted * v, staked=counted * root(a))
    # Each term must vary with the seed under `vmap`, or an explicit mesh will not stack them.
    terms |= dict(ww=jnp.where(gap == 0, 0, w * w), w=after(jnp.abs(w), g), gap=gap**2)
    return terms | dict(slope=g * gap, y=param, size=jnp.abs(param), peak=param**8)


def _eighth_root(total: jax.Array) -> jax.Array:
    """A limit on the largest entry that needs no pass of its own. If it overflows, no limit."""
    most = float(jnp.finfo(total.dtype).max) / 8
    return jnp.where(total < jnp.inf, root(root(root(finite(total)))), most)


def _move_terms(d: jax.Array, x: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
    x, y = apart(6, x, y)
    return dict(d=d, dd=d * d, lead=finite(y) - x, along=d * (finite(y) - x))


@partial(jax.jit, static_argnums=2)
def _advance(rates: average.Rates, factor: jax.Array, dtype: Any, *leaves: jax.Array) -> Any:
    mean, param, d = leaves
    return average.advance(rates, dtype, mean, param, like(factor, d) * d)


def _least_span(
    state: CocobState, now: Round, sums: Sums, entries: jax.Array, wealth: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The shortest window that the wealth can pay for, and what a short one has cost so far."""
    (share, discount), b = weights(now, state.window.steps), INTERPOLATION
    age, n = now.age(like(state.window.steps, share) + 1), entries.sum()
    newest, funds = span.share(age * state.span.fraction, POWER), (wealth * entries).sum()
    price = (newest / share - 1) / (1 - b + b * newest) * sums["slope"].sum() * now.norm
    loss = finite(discount * state.window_loss + price)
    hints = sums["h"].sum() * discount * state.spikes.largest_norm
    stake = root(n) * (root(sums["gap"].sum()) / (1 - b) + root(sums["dd"].sum()))
    least = jnp.maximum(ratio(stake, stake + funds), 1 / age)
    return jnp.where(loss <= ratio(funds, n) * hints, least, 1), loss


def _pace(options: Options, now: Round, steps: jax.Array, delay: Delay) -> jax.Array:
    """Gradients at one point say much the same, so each further one counts for less."""
    schedule = 1 if options.schedule is None else options.schedule
    factor = jnp.clip(like(schedule(steps) if callable(schedule) else schedule, now.norm), 0, 1)
    return jnp.where(now.is_skipped, 0, factor / like(1 + delay.updates, factor) ** 0.75)


def step(options: Options, state: CocobState, now: Round) -> tuple[Tree, CocobState]:
    params = required(now.params)
    now = now.masked()._replace(params=trees.finite_part(params), memory=options.memory)
    each = groups.Groups(grads := now.grads, now.axes, state.start_size)
    names = "wealth", "start_size", "delay"
    state = state._replace(**each.shared({name: getattr(state, name) for name in names}))
    entries, steps = each.entries, state.window.steps
    t = like(steps, now.norm) + 1
    # The leash never shortens: after `upgrade`, it may be longer than this.
    radius = jnp.maximum(like(options.k, t) * jnp.sqrt(t), state.limits.radius)
    limits = Limits(like(options.alpha, t), radius)

    # Gradients and hints are summed in units of their norms, which keeps them in the float range.
    x, y = state.average_params(), jax.tree.map(average.point, state.mean, params, now.dtypes)
    w, (h, v, _, a), largest = state.bets(each), state.bettors, state.spikes.largest_norm
    g = GLOBAL.scale(computed_once(ratio(1, now.norm)), grads)
    h = GLOBAL.scale(computed_once(ratio(1, largest)), h)
    sums = each.sums(_terms, g, h, v, a, w, x, y, now.params)

    # Cut a spike, and earn the wealth. The proof counts a quiet stretch in all the steps.
    is_near = sums["w"].sum() <= NEAR * radius * entries.sum()
    cut, fall, spikes = state.spikes._replace(gradients=steps).cut(now.norm, now.memory, is_near)
    delay, least = state.delay.after(sums), like(options.initial_wealth, t)
    pace, was = _pace(options, now, steps, delay), state.wealth
    p, wealth = was.after(now, sums, entries, t, pace, limits, least)
    unchanged = 1 + 0 * p, was, state.limits
    p, wealth, limits = optax.tree.where(now.is_skipped, unchanged, (p, wealth, limits))

    # Play the round.
    shared = Step(
        cut=cut,
        fall=fall,
        discount=jnp.where(now.is_skipped, 1, weights(now, steps)[1]),
        pace=pace,
        forgets=like(t <= now.age(t), t),
        returning=pace * RETURN / (now.age(t) + RETURN),
        shift=pace * dither(steps),
        old=state.limits,
        new=limits,
    )
    start_size = jnp.where(steps == 0, _eighth_root(sums["peak"]), state.start_size)
    floor = _FLOOR * cut * now.norm * root(ratio(sums["gg"], entries))
    refund = jnp.where(was.units.unit > 0, jnp.maximum(was.value - wealth.value, 0), 0)
    furthest, per_round = start_size + wealth.units.unit, ratio(1, wealth.rounds)
    own = each.spread(floor, wealth.value, p, per_round, furthest, refund)
    decay, shared = directions.decay(options.weight_decay, options.mask, now), computed_once(shared)
    rows = each.zip(*state.bettors, grads, decay, w, x, y, own)
    d, *sums_of_coins = each.unzip(in_turn(bettors.play, shared, rows), 4)

    # Work out the average's rates.
    sums = {**sums, **each.sums(_move_terms, d, x, y)}
    least_span, window_loss = _least_span(state, now, sums, entries, wealth.value)
    sums["slope"] *= ratio(cut * now.norm, spikes.largest_norm)
    averaging = INTERPOLATION, 1.0, options.total_steps, POWER
    rates, clock, window, spanned = state.span.after(state.window, now, sums, averaging, least_span)
    rates = rates._replace(move=after(rates.move, rates.pull))
    window = span.expecting(window, sums, entries, clock.factor, rates, 0.0)
    spikes = spikes if now.memory is None else spikes.discounted(1 - clock.fade)

    # Write the average, the updates and the hints, now that nothing else will read the old ones.
    scalars = computed_once((rates, clock.factor))
    rows = each.zip(now.dtypes, state.mean, params, d)
    updates, mean = each.unzip([_advance(*scalars, *row) for row in rows], 2)
    shared = shared._replace(cut=computed_once(after(cut, rates.pull)))
    hint = jax.tree.map(partial(bettors.next_hint, shared), grads, state.bettors.hint, own)
    change = rates.own * clock.factor * sums["d"] + rates.pull * (1 - rates.move) * sums["lead"]
    if any(map(jnp.iscomplexobj, jax.tree.leaves(mean))):  # half precision rounds most of that away
        change = each.sums(lambda update: {"": update}, updates)[""]
    rest = window, spanned, window_loss, spikes, start_size, delay.expecting(change, sums)
    rest = optax.tree.where(now.is_skipped, state[4:], rest)
    return updates, CocobState(mean, Bettors(hint, *sums_of_coins), wealth, limits, *rest)
