"""How much of the run the average remembers: less while the params keep getting ahead of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._heuristics import constants as c
from optax_leashed._numerics.scalars import ratio, root


def share(age: jax.Array) -> jax.Array:
    """That of the newest term, in an average of `age` terms."""
    return (c.POWER + 1) / (age + c.POWER)


class Memory(NamedTuple):
    kept: jax.Array  # the average counts as this share of the steps so far
    slopes: jax.Array  # of the loss from the average past the params, summed with fading weights
    squared_slopes: jax.Array  # the sum of those terms' squares

    def after(self, slope: jax.Array, t: jax.Array) -> "Memory":
        fade = 1 - share(t)
        slopes, squares = fade * self.slopes + slope, fade**2 * self.squared_slopes + slope**2
        excess = jnp.maximum(-ratio(slopes, root(squares)) - c.LAG, 0)
        return Memory((1 + t * self.kept / (1 + excess / c.RAMP)) / (1 + t), slopes, squares)
