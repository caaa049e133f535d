"""The wealth of each group of bettors, which grows as their winnings call for it.

    earned  = 20 alpha unit sum(h V) / sum(unit h sqrt(A min(N, 30))),  over all groups
    wealth <- max(wealth, min(clip(earned, wealth (1 + 1 / 3t), 1.5 wealth), 180 unit, k sqrt(t)))

N is what A would be if every coin were 1. Only past `memory` can a wealth fall, with its unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core.arrays import like, or_else, ratio, root
from optax_leashed._core.transformation import Round
from optax_leashed._networks.bettors import Limits
from optax_leashed._networks.groups import Sums, Units

FIRST, _FEW, _MOST = 0.01, 4.0, 180.0  # in units
_REWARD, _GROWTH = 20.0, 1.5
_ROUNDS = 30.0  # past this N, ever slighter winnings will do, as heavy noise needs
_RISE = 1 / 3  # a network is sharpest at its start, which would otherwise set the wealth for good
_COVERED = 1 / 3  # of the bets' size makes a unit; with more, their own noise would feed it
_LIMITS = ("initial_wealth", "winnings", "growth", "noise", "leash")


class Wealth(NamedTuple):
    """One number a group, but for `limit`."""

    value: jax.Array
    rounds: jax.Array  # N
    units: Units
    limit: jax.Array  # which of `_LIMITS` set that of the group with the most entries

    def flags(self) -> dict[str, jax.Array]:
        return {f"limited_by_{n}": like(self.limit == i, self.value) for i, n in enumerate(_LIMITS)}

    def after(
        self,
        now: Round,
        sums: Sums,
        entries: jax.Array,
        t: jax.Array,
        pace: jax.Array,
        limits: Limits,
        least: jax.Array,
    ) -> tuple[jax.Array, "Wealth"]:
        """p, by which each group's sums shrink so that no bet moves, and the new wealth."""
        age, is_first, used = now.age(t), self.units.unit.max() == 0, sums["gg"] > 0
        fresh = Units.first(sums, entries, used, "value_fn" in now.extra_args)
        # Past `memory`, a distance that was covered long ago is forgotten.
        kept = 1 - jnp.where(t > age, pace / (age + 1), 0)
        units = self.units._replace(unit=jnp.clip(1, kept * self.units.unit, self.units.unit))
        units = optax.tree.where(is_first, fresh, units)
        units = units.after({**sums, "ww": _COVERED**2 * sums["ww"]}, entries, t)
        old, unit, n = self.value, units.unit, jnp.where(used, entries, 0).sum()

        stakes = (unit * sums["staked"] * root(jnp.minimum(self.rounds, _ROUNDS))).sum()
        earned = _REWARD * limits.alpha * unit * ratio(sums["won"].sum(), stakes)
        slowest = old * (1 + jnp.where(t > age, 0, _RISE / t))
        wanted, limit = jnp.maximum(earned, slowest), jnp.ones_like(self.limit)
        for index, cap in enumerate([_GROWTH * old, _MOST * unit, limits.radius], 2):
            wanted, limit = jnp.minimum(wanted, cap), jnp.where(cap < wanted, index, limit)
        lowest = jnp.clip(_MOST * unit, kept * old, old)
        grown = lowest + pace * jnp.maximum(wanted - lowest, 0)

        # A solver would take a short step for convergence. After `upgrade`, there is a wealth.
        first = jnp.minimum(or_else(old, unit * (FIRST + ratio(_FEW, root(n)))), _MOST * unit)
        value = jnp.maximum(jnp.where(is_first, jnp.minimum(first, limits.radius), grown), least)
        p = ratio(old, jnp.where(~is_first & (value > old), value, 0), 1.0)
        rounds = p * (self.rounds + pace * (1 - self.rounds / (age + 1)))

        has_won = ~is_first & ((self.limit > 0) | (wanted > slowest))
        limit = jnp.where(has_won, limit, 0)[jnp.where(used, entries, 0).argmax()]
        new = Wealth(value, rounds, units, like(limit, self.limit))
        # The bets fade too, or a unit of the network that has died would stay dead.
        return kept * p, optax.tree.where((n > 0) | ~is_first, new, self)
