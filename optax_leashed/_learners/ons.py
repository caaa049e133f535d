"""Online Newton Step on shrinking intervals, in one dimension (the paper's Algorithm 5)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._numerics.scalars import compensated_add, ratio

BETA = (2 - math.log(3)) / 2


class Ons(NamedTuple):
    """The state, in units that make the current interval [-1/2, 1/2]."""

    iterate: jax.Array  # v
    curvature: jax.Array  # A = tau + the sum of squared slopes
    curvature_carry: jax.Array


def ons_step(ons: Ons, slope: jax.Array, shrink: jax.Array) -> Ons:
    """v <- clip(v - z / (beta A)), to an interval `shrink` times as wide as the last."""
    curvature, carry = compensated_add(ons.curvature, ons.curvature_carry, slope**2)
    moved = ons.iterate - ratio(slope, BETA * curvature)
    iterate = jnp.clip(ratio(moved, shrink), -0.5, 0.5)
    return Ons(iterate, curvature * shrink**2, carry * shrink**2)
