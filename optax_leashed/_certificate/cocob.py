"""The theorem of `leashed_cocob`, and the limits on a run that it is told."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._core import trees
from optax_leashed._core.arguments import is_zero
from optax_leashed._core.arrays import finite, like, or_else, ratio
from optax_leashed._core.transformation import Round
from optax_leashed._networks import cocob, groups
from optax_leashed._networks.bettors import RETURN, SOLVENT
from optax_leashed._networks.cocob import NEAR, CocobState, Options
from optax_leashed._networks.spikes import most_cuts
from optax_leashed._networks.wealth import FIRST


def proven(options: Options) -> Options:
    prefix = "No regret bound is known for `leashed_cocob`:"
    if not is_zero(options.weight_decay):
        raise ValueError(f"{prefix} `weight_decay` is a heuristic; a penalty in the loss is not.")
    if options.schedule is not None:
        raise ValueError(f"{prefix} `schedule` is a heuristic.")
    return options


def terms_of(options: Any, dtype: Any) -> dict[str, jax.Array]:
    """The hyperparameters that a proof rests on. `memory` is 0 if there is none."""
    names = {"initial_wealth", "alpha", "k", "power", "interpolation", "memory"}
    given = {name: x for name, x in options._asdict().items() if name in names}
    return {name: jnp.array(0 if x is None else x, dtype) for name, x in given.items()}


def age_of(terms: dict[str, jax.Array], steps: jax.Array) -> jax.Array:
    return jnp.minimum(steps, or_else(terms["memory"], steps))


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


def theorem(terms: dict[str, jax.Array], facts: Facts, steps: jax.Array, r: jax.Array) -> jax.Array:
    """One coordinate's regret, under weights that add up to the steps, or to `memory` if fewer."""
    alpha, k, (g, m, a, least, cuts, falls, payments, returns) = terms["alpha"], terms["k"], facts
    b = a + alpha
    log_floor = jnp.log(SOLVENT * least) - (1 + jnp.log(b / (alpha - 1))) / 2
    log_gain = jax.nn.softplus(jnp.log(b) + 2 * (jnp.log(r) - log_floor))
    most = m + r * jnp.sqrt(b * log_gain)  # of u S - V
    most_owed = m + r * jnp.sqrt(2 * b * (jnp.log(2 * m) - log_floor))  # of V - u S, if held

    memories = ratio(steps, terms["memory"])  # what `memory` takes off the sums, and off a wealth
    growth = jnp.log(m / least) + 2 * memories
    paid = g * (m + 3 * m * memories + r * jnp.sqrt(log_gain * growth * (steps + growth * alpha)))
    regret = (g + falls) * (most + most_owed + m + r) + jnp.minimum(payments * most, paid)
    regret += cuts * (jnp.minimum(m, NEAR * k * jnp.sqrt(steps)) + r)
    regret += returns * r * jnp.sqrt(b) + g * (2 * m + r * jnp.minimum(steps, 1 + (r / k) ** 2))
    return regret * 2 * age_of(terms, steps) / (age_of(terms, steps) + 1)


def promise(options: Options, r: jax.Array, steps: jax.Array, g: jax.Array) -> jax.Array:
    """The theorem, for the worst run."""
    terms = terms_of(options, r.dtype)
    least = or_else(terms["initial_wealth"], jnp.minimum(FIRST * groups.TINY, terms["k"]))
    reach = jnp.maximum(terms["k"] * jnp.sqrt(jnp.maximum(steps, 1)), least)
    cuts = g * most_cuts(steps, options.memory)
    # Each fall follows a quiet stretch of a quarter of the run.
    facts = Facts(g, reach, steps, least, cuts, 4 * g, jnp.inf + g, RETURN * g)
    bound = theorem(terms, facts, steps, r)
    is_late = False if options.total_steps is None else steps > options.total_steps
    return jnp.where(g > 0, jnp.where(is_late | jnp.isnan(bound), jnp.inf, bound), 0)


def facts_after(facts: Facts, old: CocobState, new: CocobState, now: Round) -> Facts:
    each = groups.Groups(now.grads, now.axes, old.start_size)
    (h, v, _, a), discount = new.bettors, cocob.weights(now, old.window.steps)[1]
    (was, wealth), used = each.shared((old.wealth.value, new.wealth.value)), each.entries > 0
    held = jax.tree.map(lambda v: jnp.clip(v, 0, like(new.limits.radius, v)), v)
    sizes = jax.lax.stop_gradient((now.grads, h, new.bets(each), held, a))
    g, h, w, held, a = (like(trees.largest_entry(x, now.axes), wealth) for x in sizes)
    g = jnp.maximum(discount * facts.gradient, jnp.maximum(g, h))
    has_fallen = new.spikes.largest_norm < old.spikes.largest_norm / 4
    change = ratio(jnp.abs(wealth - was), jnp.where(used & (was > 0), jnp.maximum(was, wealth), 0))
    age = now.age(t := like(new.window.steps, g))
    paid, returning = change.max() + (t > age) / (age + 1), RETURN / (age + RETURN)
    events = new.spikes.cuts > old.spikes.cuts, has_fallen, paid, returning
    return Facts(
        g,
        jnp.array([facts.reach, w, held, jnp.where(used, wealth, 0).max()]).max(),
        jnp.maximum(facts.coin_sizes, a),
        or_else(facts.least_wealth, finite(wealth.min(where=used, initial=jnp.inf))),
        *(discount * total + g * event for total, event in zip(facts[4:], events, strict=True)),
    )
