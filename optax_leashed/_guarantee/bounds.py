"""The paper's regret bounds, corrected. All work in units of the hint, and in logarithms."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._learners.ons import BETA
from optax_leashed._numerics.scalars import ratio

KAPPA = 1 / (2 * BETA)
Terms = Mapping[str, ArrayLike]


class Facts(NamedTuple):
    """What a bound needs to know of a run. Upper bounds will do for all but `first_hint`."""

    steps: jax.Array  # T
    first_hint: jax.Array  # h_1
    hint: jax.Array  # H: at least h_1 and every gradient's norm
    norms: jax.Array  # the sum of |g| / H
    squares: jax.Array  # the sum of (|g| / H)**2
    reach: jax.Array  # the longest leash; with no leash, the largest |w|
    scatter: jax.Array  # the sum of (|g| |w - u| / H)**2; only the centred learner's bound reads it


class _Logs(NamedTuple):
    """Logarithms of the bettor's constants, in units of H."""

    epsilon: jax.Array
    alpha: jax.Array
    growth: jax.Array  # of 1 + V / alpha
    floor: jax.Array  # of a = epsilon (1 + V / alpha)**-kappa


def _logs(terms: Terms, facts: Facts) -> _Logs:
    log_first = jnp.log(facts.first_hint) - jnp.log(facts.hint)
    epsilon = jnp.log(terms["initial_wealth"]) + log_first
    alpha = jnp.log(terms["alpha"]) + 2 * log_first
    growth = jax.nn.softplus(jnp.log(facts.squares) - alpha)
    return _Logs(epsilon, alpha, growth, epsilon - KAPPA * growth)


def _bettor(terms: Terms, facts: Facts, r: jax.Array) -> jax.Array:
    """Theorem 1."""
    logs = _logs(terms, facts)
    padded = facts.squares + 2 * BETA * jnp.exp(logs.alpha)
    log_gain = jnp.log(r) - logs.floor
    linear = 8 * (math.log(8) + log_gain - 1)
    root = 2 * jnp.sqrt(padded * jax.nn.softplus(jnp.log(4 * padded) + 2 * log_gain))
    return jnp.exp(logs.epsilon) + r * jnp.where(r > 0, jnp.maximum(linear, root), 0)


def _restarted_bettor(terms: Terms, facts: Facts, r: jax.Array) -> jax.Array:
    """Theorem 1 summed over epochs, whose hints grow geometrically."""
    wealth, alpha = jnp.asarray(terms["initial_wealth"]), jnp.asarray(terms["alpha"])
    log_factor, log_steps = jnp.log(terms["restart_factor"]), jnp.log(jnp.maximum(facts.steps, 1))
    log_n = jax.nn.softplus(log_steps + 2 * log_factor - jnp.log(alpha))
    epochs = 1 + jnp.ceil(log_steps / (2 * log_factor))
    log_gain = jnp.log(r) - jnp.log(wealth)
    first = jnp.maximum(0, math.log(8) + log_factor + log_gain + KAPPA * log_n)
    second = jax.nn.softplus(jnp.log(4 * alpha) + (1 + 2 * KAPPA) * log_n + 2 * log_gain)
    spread = jnp.sqrt(epochs * facts.squares) + 2 * (1 + jnp.sqrt(alpha))
    return 2 * wealth + r * (24 * first + 2 * jnp.sqrt(second) * spread)


def _ball(terms: Terms, facts: Facts) -> jax.Array:
    return 2 * jnp.sqrt(2 * facts.squares / (jnp.asarray(terms["norm"]) - 1))


def _centred(terms: Terms, facts: Facts, r: jax.Array) -> jax.Array:
    logs = _logs(terms, facts)
    epsilon, alpha, growth = jnp.exp(logs.epsilon), jnp.exp(logs.alpha), logs.growth
    # The proof needs only the diameter of the start, the points played and the comparator.
    diameter = facts.reach + jnp.maximum(facts.reach, r)
    multiple = jnp.maximum(1, facts.norms / 2)
    log_gain = jnp.log(diameter) + jnp.log(multiple) - logs.floor
    c1 = 2 * jnp.sqrt(jax.nn.softplus(jnp.log(4 * (alpha + facts.squares)) + 2 * log_gain))
    c1 = c1 + 2**1.5
    c2 = 8 * jnp.maximum(0, math.log(8) + log_gain)
    root_q = jnp.hypot(jnp.sqrt(alpha) * r, jnp.sqrt(facts.scatter))
    drift = c1 * jnp.sqrt(growth) * jnp.hypot(root_q, diameter * jnp.sqrt(growth))
    drift = drift + ((c2 + 1) * diameter + epsilon / multiple) * growth
    return epsilon + c1 * root_q + c2 * diameter + drift


def bound(terms: Terms, facts: Facts, r: jax.Array) -> jax.Array:
    """Builds up the bound against a comparator at distance `r`, one reduction at a time."""
    if "initial_wealth" not in terms:
        return jnp.where(r <= 1, facts.hint * _ball(terms, facts), jnp.inf)

    # Until the bettor has a hint, every point played is the start.
    has_bet, idle = facts.first_hint > 0, facts.hint * r * facts.norms
    facts = facts._replace(
        first_hint=jnp.where(has_bet, facts.first_hint, 1), hint=jnp.where(has_bet, facts.hint, 1)
    )
    if "centred" in terms:
        total = _centred(terms, facts, r)
    else:
        total = (_restarted_bettor if "restart_factor" in terms else _bettor)(terms, facts, r)
        if "k" in terms:
            time_outside = 1 + (r / terms["k"]) ** (1 / jnp.asarray(terms["p"]))
            total = 2 * total + r * jnp.minimum(facts.norms, time_outside)
        if "norm" in terms:
            total = total + r * _ball(terms, facts)
    if "constrained" in terms:
        total = 2 * total
    if "truncates" in terms:
        total = total + (1 - ratio(facts.first_hint, facts.hint)) * (facts.reach + r)
    return jnp.where(has_bet, facts.hint * total, idle)
