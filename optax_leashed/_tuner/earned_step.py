"""The step size of `tune_scale`. It grows only as winnings prove that the solution is further off.

Winnings over stakes tell that distance, in steps (after Defazio and Mishchenko, 2023). With g the
gradient, d the direction, s the step size, w the ground covered, and r the size of the params:

    won    <- won - s <g, w>
    staked <- staked + s |<g, d>|
    winding = max(1, path / |w|)
    earned  = reward winding won / staked
    best   <- min(clip(earned, best, 1.5 best), r min(k sqrt(t), 0.9 / sqrt(t)) / stride)
    s       = max(initial_wealth, best recall^(0.15 (1 - 2 / winding)))
    w      <- w + s d
    path   <- path + s |d|

Past a `memory`, the leash stops closing, and won, staked, best, w and path all fade.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.first_step import SHORTEST, is_default, longest_step, weighted_size
from optax_leashed._numerics.scalars import finite, like, or_else, ratio, root

INITIAL_WEALTH = 1e-6
FIRST_STEP = 1e-4  # of the params' size
REWARD = 1.5  # the step over the one that the winnings prove
GROWTH = 1.5  # the most that it grows at once
WANDER = 0.9  # the leash closes as this times the params' size over sqrt(t)
SMALLEST_SIZE = 0.1  # small params say little of how far they must go
POWER = 3.0  # in the average, step t weighs about t to this power
LAG = 2.0  # in standard errors; beyond it, the average forgets
CAUTION = 0.15  # the step is multiplied by the average's recall to this power
RAMP = 50.0  # the steps over which momentum comes in, and over which a change is judged


def share(age: jax.Array) -> jax.Array:
    """That of the newest term, in an average of `age` terms."""
    return (POWER + 1) / (age + POWER)


class Recall(NamedTuple):
    """How much of the run the average remembers: less while the params keep getting ahead of it."""

    kept: jax.Array  # the average counts as this share of the steps so far
    slopes: jax.Array  # of the loss from the average past the params, summed with fading weights
    squared_slopes: jax.Array  # the sum of those terms' squares

    def after(self, slope: jax.Array, t: jax.Array) -> "Recall":
        fade = 1 - share(t)
        slopes, squares = fade * self.slopes + slope, fade**2 * self.squared_slopes + slope**2
        excess = jnp.maximum(-ratio(slopes, root(squares)) - LAG, 0)
        return Recall((1 + t * self.kept / (1 + excess / RAMP)) / (1 + t), slopes, squares)


class Sums(NamedTuple):
    """What the tuner reads from the arrays. The winnings and sizes go by entries that count."""

    entries: jax.Array
    size: jax.Array  # of the params
    squared_length: jax.Array  # of d
    squared_distance: jax.Array  # of w
    loss: jax.Array  # <g, w>
    stake: jax.Array  # <g, d>
    slope: jax.Array  # <g, params - average>
    weighted_size: jax.Array


def counts(grad: jax.Array, param: jax.Array, mean: jax.Array, is_first: jax.Array) -> jax.Array:
    """1 where there is a gradient. But a frozen param, on its average, would win for ever."""
    return like((grad != 0) & ((param != mean) | is_first), grad)


def sizes(*leaves: jax.Array, is_first: jax.Array) -> tuple[jax.Array, ...]:
    g, d, w, param, mean = leaves
    mask = counts(g, param, mean, is_first)
    return mask, mask * jnp.abs(finite(param)), (mask * d) ** 2, w**2


def products(*leaves: jax.Array, is_first: jax.Array, unit: jax.Array) -> tuple[jax.Array, ...]:
    g, d, w, param, mean = leaves
    counted = counts(g, param, mean, is_first) * g
    return counted * w, counted * d, g * (finite(param) - mean), weighted_size(unit * g, param)


class Terms(NamedTuple):
    initial_wealth: ArrayLike
    k: ArrayLike
    reward: ArrayLike
    usual_stride: ArrayLike  # a base with twice this stride gets half the leash
    least_stride: ArrayLike  # Adam's steps shrink near a minimum, which must not open its leash


class Earnings(NamedTuple):
    step_size: jax.Array  # s, before any schedule
    best: jax.Array  # 0 until the first direction that is not
    leash: jax.Array
    size: jax.Array  # r, the largest mean size that the params have had
    stride: jax.Array  # the recent root mean square of d
    won: jax.Array
    staked: jax.Array
    path: jax.Array
    idle: jax.Array  # the steps that a warm-up has held back, for which the leash does not close

    def diagnostics(self) -> dict[str, jax.Array]:
        binds = like((self.step_size >= self.leash) & (self.best > 0), self.leash)
        report = {"step_size": self.step_size, "wealth": self.best}
        return report | {"leash_radius": self.leash, "leash_binds": binds}


class Clock(NamedTuple):
    t: jax.Array
    age: jax.Array  # t, stopped at `memory`
    factor: jax.Array  # the schedule's

    def fade(self) -> jax.Array:
        """The share of the past that this step forgets."""
        return jnp.where(self.t > self.age, jnp.minimum(self.factor, 1) / (self.age + 1), 0)


def earn(old: Earnings, sums: Sums, now: Clock, recall: jax.Array, terms: Terms) -> Earnings:
    (t, age, factor), kept = now, 1 - now.fade()
    least, k, reward, usual_stride, least_stride = (like(term, t) for term in terms)
    # A solver would take short first steps for convergence, so few params start with long ones.
    few = jnp.where(old.best > 0, 0, ratio(1, sums.entries))
    # On a loss with no minimum, the params and their leash would feed each other to overflow.
    largest = float(jnp.finfo(t.dtype).max) ** 0.25
    size = jnp.clip(ratio(sums.size, sums.entries), few + SMALLEST_SIZE, largest)
    size = jnp.maximum(old.size, size)
    weight = jnp.where(sums.entries > 0, jnp.where(old.stride > 0, share(age), 1), 0)
    stride = root((1 - weight) * old.stride**2 + weight * ratio(sums.squared_length, sums.entries))
    unit = size * ratio(usual_stride, jnp.maximum(stride, least_stride))
    # t random steps of r / sqrt(t) go as far as r. With longer ones, noise would grow the params.
    leash = unit * jnp.minimum(k * jnp.sqrt(t), WANDER / jnp.sqrt(jnp.minimum(t - old.idle, age)))

    is_fitted = is_default(least, INITIAL_WEALTH)
    safe = longest_step(sums.weighted_size, ratio(sums.size, sums.entries)) / size
    first = jnp.where(is_fitted, unit * jnp.minimum(FIRST_STEP + few**3, safe), least)
    lowest = jnp.where(is_fitted, SHORTEST * least, least)
    least = jnp.clip(or_else(old.best, unit * safe), lowest, least)

    last = factor * jnp.where(old.best > 0, old.step_size, least)
    won, staked = old.won - last * sums.loss, old.staked + last * jnp.abs(sums.stake)
    # Noise raises the stakes as much as it winds the path.
    winding = jnp.maximum(1, ratio(old.path, root(sums.squared_distance)))
    earned = reward * ratio(won, staked) * winding
    best = jnp.where(old.best > 0, jnp.clip(earned, kept * old.best, GROWTH * old.best), first)
    best = jnp.where(stride > 0, jnp.maximum(least, jnp.minimum(best, leash)), old.best)
    # An average that lags on a straight path calls for longer steps, and otherwise for shorter.
    caution = recall ** (CAUTION * (1 - 2 / winding))
    step_size = jnp.maximum(least, caution * best)
    path = old.path + factor * step_size * root(sums.squared_length)
    totals = kept * won, kept * staked, kept * path
    return Earnings(step_size, best, caution * leash, size, stride, *totals, old.idle)
