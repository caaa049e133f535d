"""The step size of `tune_scale`. It grows only as winnings prove that the solution is further off.

Winnings over stakes tell that distance, in steps (after Defazio and Mishchenko, 2023). One number
s is earned by the whole tree. With g the gradient, d the direction and w the displacement:

    won    <- won - sum of step <g, w>
    staked <- staked + step |<g, d>|,  for each group
    winding = max(1, path / |w|)
    earned  = reward winding won / (sum of unit staked)
    lowest  = clip(max(4 earned, 0.02 / stride), s (1 - 1 / t)^(1/4), s)
    s      <- min(clip(earned, lowest, 1.5 s), min(k sqrt(t), 0.9 / sqrt(t)) / stride)
    step    = s unit span^(0.15 (1 - 2 / winding)),  for each group; 0.2 for a scalar
    w      <- w + step d;   path <- path + |step d|
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.arrays import like, or_else, ratio, root
from optax_leashed._networks.groups import Sums, Units
from optax_leashed._networks.span import Clock, share

_FIRST = 1e-4  # of a unit
_SAFE = 0.02  # of a unit. Early losses can outweigh all later winnings, so s sinks no further
_WANDER = 0.9  # t random steps of 1 / sqrt(t) go as far as a unit; with longer ones, noise grows it


class Options(NamedTuple):
    least_step: ArrayLike
    k: ArrayLike
    reward: ArrayLike
    usual_stride: ArrayLike  # a base with twice this stride gets half the leash
    least_stride: ArrayLike  # Adam's steps shrink near a minimum, which must not open its leash


class Earnings(NamedTuple):
    relative_step: jax.Array  # s; 0 until there is a gradient
    units: Units
    won: jax.Array
    stakes: jax.Array  # one a group, so that today's unit weighs each
    path: jax.Array
    stride: jax.Array  # the recent root mean square of d
    step_size: jax.Array  # the mean over the entries, before any schedule
    leash: jax.Array  # the most that s may be

    def diagnostics(self) -> dict[str, jax.Array]:
        s, step = self.relative_step, self.step_size
        report = {"step_size": step, "wealth": step, "leash_radius": step * ratio(self.leash, s)}
        return report | {"leash_binds": like((s >= self.leash) & (s > 0), s)}

    def after(
        self, sums: Sums, entries: jax.Array, clock: Clock, options: Options, is_solver: bool
    ) -> tuple[jax.Array, jax.Array, "Earnings"]:
        """Each group's step, the part of that which adds to its w, and the new earnings."""
        t, age, factor, fade, span, is_averaged = clock
        s, is_first = self.relative_step, self.relative_step == 0
        least, k, reward, usual_stride, least_stride = (like(x, t) for x in options)
        # A frozen group, which is on its average, would win for ever.
        is_free = ((sums["gap"] > 0) & ~is_averaged) | is_first
        counts = is_free & (sums["gg"] > 0)

        def total(values: jax.Array) -> jax.Array:
            return jnp.where(counts, values, 0).sum()

        fresh, n = Units.first(sums, entries, counts, is_solver), total(entries)
        units = optax.tree.where(is_first, fresh, self.units).after(sums, entries, t)

        weight = jnp.where(n > 0, jnp.where(self.stride > 0, share(age), 1), 0)
        stride = root((1 - weight) * self.stride**2 + weight * ratio(total(sums["dd"]), n))
        reach = ratio(usual_stride, jnp.maximum(stride, least_stride))
        leash = reach * jnp.minimum(k * jnp.sqrt(t), _WANDER / jnp.sqrt(age))

        last = factor * jnp.maximum(s * units.unit, least)
        won = self.won - total(last * sums["gw"])
        stakes = self.stakes + jnp.where(counts, last * jnp.abs(sums["gd"]), 0)
        # Noise raises the stakes as much as it winds the path.
        winding = jnp.maximum(1, ratio(self.path, root(sums["ww"].sum())))
        earned = reward * winding * ratio(won, (units.unit * stakes).sum())
        sunk = s * root(root(1 - 1 / age))
        lowest = (1 - fade) * jnp.clip(jnp.maximum(4 * earned, _SAFE * reach), sunk, s)
        # A `step_size` from `initial_wealth`, or from a checkpoint, is where s starts.
        first = or_else(self.step_size / units.unit.max(), reach * (_FIRST + ratio(1, n) ** 3))
        wanted = jnp.where(is_first, first, jnp.clip(earned, lowest, 1.5 * s))
        s = jnp.where((n > 0) & (stride > 0), jnp.minimum(wanted, leash), s)

        # An average that lags on a straight path calls for longer steps, and otherwise for shorter.
        # A scalar heeds that more, since its unit keeps the whole of any overshoot.
        caution = span ** (jnp.where(entries > 1, 0.15, 0.2) * (1 - 2 / winding))
        steps = jnp.maximum(caution * s * units.unit, least)
        path = self.path + factor * root(total(steps**2 * sums["dd"]))
        step_size = jnp.where(s > 0, ratio((entries * steps).sum(), entries.sum()), self.step_size)
        won, stakes, path = ((1 - fade) * each for each in (won, stakes, path))
        new = Earnings(s, units, won, stakes, path, stride, step_size, leash)
        return factor * steps, jnp.where(is_free, factor * steps, 0), new
