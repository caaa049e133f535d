"""The unit in which each group's step is held. With w its displacement from the start:

    unit <- max(unit, about the mean of |w|),  from its first spread, held within [0.1, 1]

It comes from distance and not from size, since a bias that starts at 10,000 needs no long steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._networks.groups import Sums
from optax_leashed._numerics.scalars import ratio, root

_FLOOR = 0.1  # small weights say little of how far they must go, and nor does a scalar at 0
_MEAN = 0.8  # the mean size of normal numbers, over their root mean square
TINY = 1e-14  # a unit under this would take too long to grow


class Units(NamedTuple):
    """One number a group, in each field."""

    unit: jax.Array
    first_size: jax.Array

    @classmethod
    def first(cls, sums: Sums, entries: jax.Array, used: jax.Array, solver: bool) -> "Units":
        """`used` marks the groups that have a gradient."""
        size, mean = ratio(sums["size"], entries), ratio(sums["y"], entries)
        # A solver stops at the first short step, so few params start with long ones.
        floor = _FLOOR + ratio(1, jnp.where(used, entries, 0).sum())
        # An offset that all entries share, as a norm's scales do, says nothing of their unit.
        spread, is_scalar = size - jnp.abs(mean), (entries == 1) & (size > 0)
        unit = jnp.minimum(jnp.where(is_scalar, size + TINY, jnp.maximum(spread, floor)), 1)
        if solver:
            # Params that are all of one size may just have started near 0, or far from the minimum.
            least, most = jnp.where(used, size, jnp.inf).min(), jnp.where(used, size, 0).max()
            unit = jnp.where(most <= 10 * least, jnp.maximum(most, floor), unit)
        return cls(unit, size + root(ratio(sums["ww"], entries)))  # w is 0, except after `upgrade`

    def after(self, sums: Sums, entries: jax.Array, t: jax.Array) -> "Units":
        squares = jnp.where(entries > 1, _MEAN**2, 1) * sums["ww"]
        # If something else moved the params, their gap from the average is the way back.
        squares = jnp.maximum(squares, jnp.where(t > 1, sums["gap"], 0))
        # Against a clamp or a decay, w grows while the params stay put.
        size = self.first_size + ratio(sums["size"], entries)
        distance = jnp.minimum(root(ratio(squares, entries)), size)
        most = t**3 * jnp.clip(self.first_size, _FLOOR, 1)
        # Past this, a loss with no minimum would take the sums of squares out of the float range.
        most = jnp.minimum(most, float(jnp.finfo(t.dtype).max) ** 0.3)
        return self._replace(unit=jnp.maximum(self.unit, jnp.minimum(distance, most)))
