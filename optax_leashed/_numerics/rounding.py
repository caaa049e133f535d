"""Sums whose terms are too small for the floats that hold them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.scalars import like, ratio, shrinkage

_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio
STALL = 16  # floats, by which a rounded average is allowed to be off the line to the params


class Sum(NamedTuple):
    """Kahan's sum. A plain float32 sum of equal terms stops growing after 2**24 of them."""

    value: jax.Array
    carry: jax.Array

    def plus(self, term: jax.Array) -> "Sum":
        term = term + self.carry
        value = self.value + term
        return Sum(value, term - (value - self.value))

    def times(self, factor: jax.Array) -> "Sum":
        return Sum(self.value * factor, self.carry * factor)

    def rising(self, size: jax.Array, old: jax.Array, new: jax.Array, power: int = 1) -> "Sum":
        """Adds size**power to a sum in units of a maximum, which rises from `old` to `new`."""
        return self.times(shrinkage(old, new) ** power).plus(ratio(size, new) ** power)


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


def dithered_add(total: jax.Array, term: jax.Array, shift: jax.Array) -> jax.Array:
    """total + term, right on average however small the term. Unlike `Sum`, it keeps no carry.

    `shift` is the step's `dither`.
    """
    shift, eps = like(shift, total), float(jnp.finfo(total.dtype).eps)
    # The spacing on the side that the shift leads to, or a power of two would be a barrier.
    side = total * (1 - like(shift < 0, total) * eps)
    return total + (term + _binade(side) * (shift * eps))


@leafwise
def towards(mean: jax.Array, point: jax.Array, *, weight: jax.Array, shift: jax.Array) -> jax.Array:
    """mean + weight (point - mean), never outside the two. A point that is not finite is idle."""
    point = jnp.where(jnp.isfinite(point), point, mean)
    weight = jnp.where(weight < 1, weight, 2)  # past the point, to be held exactly at it
    moved = dithered_add(mean, weight * (point - mean), shift)
    return jnp.clip(moved, jnp.minimum(mean, point), jnp.maximum(mean, point))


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


def leeway(dtype: Any, expected: jax.Array, mean: jax.Array, update: jax.Array) -> jax.Array:
    """How far rounding may leave params of this type from those that an update should give."""
    real, size = jnp.finfo(dtype), jnp.abs(expected) + jnp.abs(mean)
    wide = float(jnp.finfo(expected.dtype).eps) * size
    return 4 * (wide + float(real.eps) * (jnp.abs(update) + float(real.tiny)))
