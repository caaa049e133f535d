"""Algorithm 5: the Online Newton Step on an interval that shrinks as the hint rises.

In units of the hint, the interval is [-1/2, 1/2]. On the losses -ln(1 - g v), with slopes z and a
first curvature A_0, the regret against v is at most beta A_0 v^2 / 2 + kappa ln(A_T / A_0).
"""

import math

import jax
import jax.numpy as jnp

from optax_leashed._core.arrays import Sum, ratio

BETA = (2 - math.log(3)) / 2
KAPPA = 1 / (2 * BETA)


def ons_step(
    v: jax.Array, a: Sum, z: jax.Array, shrink: jax.Array, first: jax.Array | None = None
) -> tuple[jax.Array, Sum]:
    """The next v and A. `shrink` is this hint over the next. Under a discount, `first` is A_0."""
    a = a.plus(z**2)  # A <- A + z^2
    v = v - ratio(z, BETA * a.value)  # v <- v - z / (beta A)
    if first is None:
        return jnp.clip(ratio(v, shrink), -0.5, 0.5), a.times(shrink**2)
    # The share of the past that a rise forgets is replaced by a fresh start.
    a = a.times(shrink).plus(fresh := (1 - shrink) * first)
    return jnp.clip(v, -0.5, 0.5) * (1 - fresh / a.value), a
