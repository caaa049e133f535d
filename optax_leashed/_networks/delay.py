"""Counts the steps for which a later stage, such as `optax.apply_every`, has held the params."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._networks.groups import Sums
from optax_leashed._numerics.trees import count_if

_MARGIN = 8.0  # in floats of a group's sum


class Delay(NamedTuple):
    totals: jax.Array  # of each group's params
    updates: jax.Array  # how many should have changed one of those, since one did

    def after(self, sums: Sums) -> "Delay":
        return Delay(sums["y"], jnp.where((sums["y"] == self.totals).all(), self.updates, 0))

    def expecting(self, change: jax.Array, sums: Sums) -> "Delay":
        """`change` is the sum of each group's updates."""
        would_show = jnp.abs(change) > _MARGIN * jnp.finfo(jnp.float32).eps * sums["size"]
        return self._replace(updates=count_if(would_show.any(), self.updates))
