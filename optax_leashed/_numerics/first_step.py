"""How long a first step may be, if the params have different units.

A lifetime of 2e-6 beside an amplitude of 3e4 has by far the larger gradient. So the mean size of
the params, weighted by their squared gradients, is that of the param which is easiest to wreck.
"""

import jax
import jax.numpy as jnp

from optax_leashed._numerics.scalars import finite, or_else

_SHARE = 0.03  # of that size
_APART = 0.1  # under this share of the plain mean, that size shows different units
SHORTEST = 1e-9  # of the default `initial_wealth`, which is no floor for such params


def weighted_size(share: jax.Array, param: jax.Array) -> jax.Array:
    """`share` is the gradient over its norm. A param of 0 says nothing of its unit."""
    return share**2 * or_else(jnp.abs(finite(param)), 1)


def longest_step(size: jax.Array, mean_size: jax.Array) -> jax.Array:
    """From the sum of `weighted_size`, and the mean size of the params that have a gradient.

    Params that are all small may just start near 0, and a solver would stop at so short a step.
    """
    is_mixed = (size > 0) & (size < _APART * mean_size)
    return jnp.where(is_mixed, _SHARE * size, float(jnp.finfo(size.dtype).max) ** 0.25)


def is_default(wealth: jax.Array, default: float) -> jax.Array:
    """Even if `inject_hyperparams` has cast it to half precision."""
    return jnp.isclose(wealth / default, 1, rtol=0.02)
