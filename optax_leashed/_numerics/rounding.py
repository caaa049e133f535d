"""Sums whose terms are too small for the floats that hold them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_leashed._numerics.scalars import clamped, larger, like, smaller
from optax_leashed._numerics.trees import Tree

_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio
# Under this weight, a running mean that rounds to nearest stalls over a hundred floats short.
_SMALL_WEIGHT = 2.0**-8


def dither(step: jax.Array) -> jax.Array:
    """In (-1/2, 1/2). Any stretch of steps covers that evenly, and needs no random key."""
    phase = (step.astype(jnp.uint32) * jnp.uint32(_GOLDEN)) >> 10
    return (phase.astype(jnp.float32) + 0.5) * 2.0**-22 - 0.5


def _binade(value: jax.Array) -> jax.Array:
    """`value`, cut down to a power of two. Times epsilon, that is the floats' spacing."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(value), f"uint{info.bits}")
    cut = bits & np.array(2**info.bits - 2**info.nmant, bits.dtype)
    return jax.lax.bitcast_convert_type(cut, value.dtype)


def finite_part(points: Tree) -> Tree:
    """A copy with 0 for each entry that is not finite."""
    return jax.tree.map(lambda point: jnp.where(jnp.isfinite(point), point, 0), points)


@jax.jit
def _move(mean: jax.Array, point: jax.Array, weight: jax.Array, shift: jax.Array) -> jax.Array:
    point = jnp.where(jnp.isfinite(point), point, mean)
    moved = dithered_add(mean, like(weight, mean) * (point - mean), shift)
    return clamped(moved, smaller(mean, point), larger(mean, point))


def towards(
    mean: Tree,
    points: Tree,
    weight: jax.Array,
    step: jax.Array,
    *,
    dithers_under: float = _SMALL_WEIGHT,
) -> Tree:
    """mean + weight (point - mean), never outside the two. A point that is not finite is idle."""
    shift = jnp.where(weight < dithers_under, dither(step), 0)
    weight = jnp.where(weight < 1, weight, 2)  # past the point, to be held exactly at it
    return jax.tree.map(lambda mean, point: _move(mean, point, weight, shift), mean, points)


@jax.jit
def dithered_add(total: jax.Array, term: jax.Array, shift: jax.Array) -> jax.Array:
    """total + term, right on average however small the term. Unlike Kahan's, it keeps no carry.

    `shift` is the step's `dither`.
    """
    shift, eps = like(shift, total), float(jnp.finfo(total.dtype).eps)
    # The spacing on the side that the shift leads to, or a power of two would be a barrier.
    side = total * (1 - like(shift < 0, total) * eps)
    return total + (term + _binade(side) * (shift * eps))


def rounded(value: jax.Array, dtype: Any) -> jax.Array:
    """`value` to the digits of `dtype`. XLA may drop a cast there and back, but not this."""
    info = jnp.finfo(value.dtype)
    digits = jnp.finfo(dtype).nmant
    return jax.lax.reduce_precision(value, info.nexp, digits) if digits < info.nmant else value


def refined(param: jax.Array, wanted: jax.Array, dtype: Any) -> jax.Array:
    """`wanted` if `param` is its rounding to `dtype`, or else about the nearest value that is."""
    # The spacing on the side of 0, which is the narrower at a power of two.
    spacing = _binade(jnp.abs(param) * (1 - 2.0**-16)) * float(jnp.finfo(dtype).eps)
    nearest = param + jnp.clip(wanted - param, -0.49 * spacing, 0.49 * spacing)
    return jnp.where(rounded(wanted, dtype) == param, wanted, nearest)
