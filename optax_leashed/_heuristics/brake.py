"""Shortens the steps while gradients grow, as they do when two players circle each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._numerics.scalars import ratio

_SMOOTHING = 20  # steps
# Gradients that grow no faster than t ** _HEALTHY_GROWTH meet no brake.
_HEALTHY_GROWTH = 4.0


class BrakeState(NamedTuple):
    mean_norm: jax.Array  # of the last few gradients
    lowest_norm: jax.Array  # the lowest that the mean has been of late

    def factor(self) -> jax.Array:
        return ratio(self.lowest_norm, self.mean_norm, 1.0)


def next_brake(state: BrakeState, size: jax.Array, t: jax.Array, hardest: float) -> BrakeState:
    """`hardest` bounds the factor, so that a loss that was merely rescaled is not stalled."""
    is_new = state.mean_norm == 0
    weight = jnp.where(is_new, 1, 1 / jnp.minimum(t, _SMOOTHING))
    mean = state.mean_norm + jnp.where(size > 0, weight, 0) * (size - state.mean_norm)
    lowest = jnp.clip(state.lowest_norm * (1 + _HEALTHY_GROWTH / t), hardest * mean, mean)
    return BrakeState(mean, jnp.where(is_new | (t < _SMOOTHING), mean, lowest))
