"""The theorem of `leashed_cocob`, and the record of a run that its certificate is made from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._networks import cocob, groups
from optax_leashed._networks.bettors import RETURN, SOLVENT
from optax_leashed._networks.cocob import NEAR, CocobState, Options
from optax_leashed._networks.spikes import most_cuts
from optax_leashed._networks.transformation import Round, Rule, transformation
from optax_leashed._networks.units import TINY
from optax_leashed._networks.wealth import FIRST
from optax_leashed._numerics import trees
from optax_leashed._numerics.arguments import is_zero
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import sharded_like
from optax_leashed._numerics.rounding import STALL, dither, dithered_add, leeway
from optax_leashed._numerics.scalars import finite, like, or_else, ratio
from optax_leashed._numerics.trees import Tree


class Terms(NamedTuple):
    """The hyperparameters. `memory` is 0 if there is none."""

    initial_wealth: jax.Array
    alpha: jax.Array
    k: jax.Array
    memory: jax.Array

    @classmethod
    def of(cls, options: Options, dtype: Any) -> "Terms":
        values = (getattr(options, name) for name in cls._fields)
        return cls(*(jnp.array(0 if value is None else value, dtype) for value in values))

    def age(self, steps: jax.Array) -> jax.Array:
        return jnp.minimum(steps, or_else(self.memory, steps))


class Facts(NamedTuple):
    """Limits on a run, whose last round has weight 1."""

    gradient: jax.Array  # G: on each entry of a weighted gradient, and on each hint
    reach: jax.Array  # M: on each bet and wealth, and on winnings that were held
    coin_sizes: jax.Array  # on A
    least_wealth: jax.Array
    # Each of these is a sum of G over events, as it was then:
    cuts: jax.Array
    falls: jax.Array
    payments: jax.Array  # times the share by which a wealth changed
    returns: jax.Array  # times the share of the way


def theorem(terms: Terms, facts: Facts, steps: jax.Array, r: jax.Array) -> jax.Array:
    """One coordinate's regret, under weights that add up to the steps, or to `memory` if fewer."""
    (_, alpha, k, _), (g, m, a, least, cuts, falls, payments, returns) = terms, facts
    b = a + alpha
    log_floor = jnp.log(SOLVENT * least) - (1 + jnp.log(b / (alpha - 1))) / 2
    log_gain = jax.nn.softplus(jnp.log(b) + 2 * (jnp.log(r) - log_floor))
    most = m + r * jnp.sqrt(b * log_gain)  # of u S - V
    most_owed = m + r * jnp.sqrt(2 * b * (jnp.log(2 * m) - log_floor))  # of V - u S, if held

    memories = ratio(steps, terms.memory)  # what `memory` takes off the sums, and off a wealth
    growth = jnp.log(m / least) + 2 * memories
    paid = g * (m + 3 * m * memories + r * jnp.sqrt(log_gain * growth * (steps + growth * alpha)))
    regret = (g + falls) * (most + most_owed + m + r) + jnp.minimum(payments * most, paid)
    regret += cuts * (jnp.minimum(m, NEAR * k * jnp.sqrt(steps)) + r)
    regret += returns * r * jnp.sqrt(b) + g * (2 * m + r * jnp.minimum(steps, 1 + (r / k) ** 2))
    return regret * 2 * terms.age(steps) / (terms.age(steps) + 1)


def promise(options: Options, r: jax.Array, steps: jax.Array, g: jax.Array) -> jax.Array:
    """The theorem, for the worst run."""
    terms = Terms.of(options, r.dtype)
    least = or_else(terms.initial_wealth, jnp.minimum(FIRST * TINY, terms.k))
    reach = jnp.maximum(terms.k * jnp.sqrt(jnp.maximum(steps, 1)), least)
    cuts = g * most_cuts(steps, options.memory)
    # Each fall follows a lull of a quarter of the run.
    facts = Facts(g, reach, steps, least, cuts, 4 * g, jnp.inf + g, RETURN * g)
    bound = theorem(terms, facts, steps, r)
    is_late = False if options.total_steps is None else steps > options.total_steps
    return jnp.where(g > 0, jnp.where(is_late | jnp.isnan(bound), jnp.inf, bound), 0)


class TrackedCocob(NamedTuple):
    """Means have the weights of the proof, and z is the point that takes x there under those."""

    terms: Terms
    facts: Facts
    start: Tree
    mean_gradient: Tree
    mean_loss: jax.Array  # of <g, z - start>
    rounding: jax.Array  # the mean of what rounding may have added to that
    expected_params: Tree
    leeway: Tree  # how far from those rounding may leave the params
    lapses: jax.Array  # steps that were outside the proof
    inner: CocobState

    def certify(self, offset: Tree | None, radius: Any) -> tuple[jax.Array, ...]:
        """The regret, its bound and the excess loss, for a comparator this far from the start."""
        gradient, steps = self.mean_gradient, like(self.inner.window.steps, self.mean_loss)
        if offset is None:
            offset = jax.tree.map(lambda g: jnp.where(g > 0, -radius, radius), gradient)
        excess, age = self.mean_loss - GLOBAL.inner(gradient, offset), self.terms.age(steps)
        each = functools.partial(theorem, self.terms, self.facts, steps)
        bound = GLOBAL.sum(jax.tree.map(lambda u: each(jnp.abs(like(u, steps))), offset))
        bound = jnp.where(self.facts.reach > 0, bound, 0) + age * self.rounding
        is_void = (self.lapses > 0) | ~jnp.isfinite(excess)
        return (
            jnp.where(jnp.isfinite(excess), age * excess, jnp.inf),
            jnp.where(is_void | jnp.isnan(bound), jnp.inf, bound),
            jnp.where(is_void | (steps == 0), jnp.inf, excess),
        )


def _init(options: Options, given: Tree) -> TrackedCocob:
    params = trees.finite_part(trees.widen(given))
    start, gradient, expected, room = (optax.tree.zeros_like(params) for _ in range(4))
    loss, rounding, *facts = (GLOBAL.zeros(params) for _ in range(2 + len(Facts._fields)))
    fields = optax.tree.add(start, params), gradient, loss, rounding, expected, room
    terms, inner = Terms.of(options, loss.dtype), cocob.init(options, given)
    return TrackedCocob(terms, Facts(*facts), *fields, trees.counter(), inner)


def _facts(facts: Facts, old: CocobState, new: CocobState, now: Round) -> Facts:
    each = groups.Groups(now.grads, now.axes, old.start_size)
    (h, v, _, a), discount = new.bettors, cocob.weights(now, old.window.steps)[1]
    (was, wealth), used = each.shared((old.wealth.value, new.wealth.value)), each.entries > 0
    held = jax.tree.map(lambda v: jnp.clip(v, 0, like(new.limits.radius, v)), v)
    sizes = jax.tree.map(jnp.abs, jax.lax.stop_gradient((now.grads, h, new.bets(each), held, a)))
    peaks = jnp.array([trees.largest_entry(size) for size in sizes], wealth.dtype)
    g, h, w, held, a = jax.lax.pmax(peaks, now.axes) if now.axes else peaks
    g = jnp.maximum(discount * facts.gradient, jnp.maximum(g, h))
    has_fallen = new.spikes.largest_norm < old.spikes.largest_norm / 4
    change = ratio(jnp.abs(wealth - was), jnp.where(used & (was > 0), jnp.maximum(was, wealth), 0))
    age = now.age(t := like(new.window.steps, g))
    paid, homeward = change.max() + (t > age) / (age + 1), RETURN / (age + RETURN)
    events = new.spikes.cuts > old.spikes.cuts, has_fallen, paid, homeward
    return Facts(
        g,
        jnp.array([facts.reach, w, held, jnp.where(used, wealth, 0).max()]).max(),
        jnp.maximum(facts.coin_sizes, a),
        or_else(facts.least_wealth, finite(wealth.min(where=used, initial=jnp.inf))),
        *(discount * total + g * event for total, event in zip(facts[4:], events, strict=True)),
    )


def _step(options: Options, state: TrackedCocob, now: Round) -> tuple[Tree, TrackedCocob]:
    updates, inner = cocob.step(options, state.inner, now)
    old, steps, x = state.inner, state.inner.window.steps, inner.average_params()
    grads, y = (sharded_like(tree, x) for tree in (now.grads, trees.finite_part(now.params)))
    now = now._replace(grads=grads, memory=options.memory)
    share, is_first = cocob.weights(now, steps)[0], steps == 0
    start, last = optax.tree.where(is_first, (y, y), (state.start, old.average_params()))

    def losses(dtype: Any, *leaves: jax.Array) -> tuple[jax.Array, ...]:
        g, start, last, x, y, expected, room = leaves
        floats = float(jnp.finfo(x.dtype).eps) * jnp.abs(g * x)
        doubt = float(jnp.finfo(dtype).eps) * jnp.abs(g * y) + STALL * floats
        loss = g * ((last - start) + (x - last) / like(share, x)) + doubt
        return loss, doubt + floats / like(share, x), like(jnp.abs(y - expected) > room, x)

    each = groups.Groups(grads, now.axes, old.start_size)
    rows = each.zip(now.dtypes, grads, start, last, x, y, state.expected_params, state.leeway)
    terms = each.unzip([losses(*row) for row in rows], 3)
    loss, rounding, strays = (like(GLOBAL.sum(term, now.axes), share) for term in terms)

    def mean(old: jax.Array, new: jax.Array) -> jax.Array:
        return dithered_add(old, like(share, old) * new - like(share, old) * old, dither(steps))

    has_changed = jnp.array(Terms.of(options, share.dtype)) != jnp.array(state.terms)
    has_lapsed = has_changed.any() | (old.window.late_steps > 0) | (~is_first & (strays > 0))
    expected = optax.tree.add(y, sharded_like(updates, x))
    new = state._replace(
        facts=_facts(state.facts, old, inner, now),
        start=start,
        mean_gradient=jax.tree.map(mean, state.mean_gradient, grads),
        mean_loss=mean(state.mean_loss, loss),
        rounding=mean(state.rounding, rounding),
        expected_params=expected,
        leeway=jax.tree.map(leeway, now.dtypes, expected, x, updates),
        lapses=trees.count_if(has_lapsed, state.lapses),
    )
    record = optax.tree.where(now.is_skipped, state[:-1], new[:-1])
    return updates, TrackedCocob._make([*record, inner])


class Proof(NamedTuple):
    """What `track_regret` and `regret_bound` ask of `leashed_cocob`."""

    options: Options

    def gap(self) -> str | None:
        if not is_zero(self.options.weight_decay):
            return "`weight_decay` is a heuristic; a penalty in the loss would keep the proof"
        return None if self.options.schedule is None else "`schedule` is a heuristic"

    def tracked(self) -> Rule:
        init, step = functools.partial(_init, self.options), functools.partial(_step, self.options)
        return transformation("leashed_cocob", init, step, self, average_power=cocob.POWER)
