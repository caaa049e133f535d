"""Elementwise arithmetic that survives float32. None makes a NaN, in its value or its slope."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio


def like(value: ArrayLike, other: jax.Array) -> jax.Array:
    return jnp.asarray(value, other.dtype)


def ratio(top: ArrayLike, bottom: jax.Array, default: float = 0.0) -> jax.Array:
    """`top / bottom`, or `default` where `bottom`, which is never negative, is still 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), default)


def shrinkage(old: jax.Array, new: jax.Array) -> jax.Array:
    """`old / new`, for a maximum that rises. If it has not, exactly 1: a GPU's a / a may not be."""
    whole = (old == new).astype(old.dtype)
    return whole + ratio(jnp.where(old == new, old - new, old), new)  # with the quotient's slope


def root(square: jax.Array) -> jax.Array:
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def power(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`base ** exponent`, for a base of 0 or more."""
    logarithm = jnp.log(jnp.where(base > 0, base, 1))
    return jnp.where(base > 0, jnp.exp(like(exponent, base) * logarithm), 0)


def or_else(size: jax.Array, other: ArrayLike) -> jax.Array:
    """`size`, or `other` where that is still 0."""
    return jnp.where(size > 0, size, other)


def finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def is_underflowing(size: jax.Array) -> jax.Array:
    return size < 16 * float(jnp.finfo(size.dtype).tiny)


def discounted(sizes: Any, discount: jax.Array | None) -> Any:
    """A tree of sizes, times any discount. None reaches 0, which would say that there was none."""
    if discount is None:
        return sizes
    return jax.tree.map(lambda x: jnp.where(is_underflowing(x), x, like(discount, x) * x), sizes)


class Sum(NamedTuple):
    """Kahan's sum. A plain float32 sum of equal terms stops growing after 2**24 of them."""

    value: jax.Array
    carry: jax.Array

    def plus(self, term: jax.Array) -> "Sum":
        term = term + self.carry
        value = self.value + term
        return Sum(value, term - (value - self.value))

    def times(self, factor: ArrayLike) -> "Sum":
        return Sum(self.value * factor, self.carry * factor)

    def rising(self, size: jax.Array, old: jax.Array, new: jax.Array, power: int = 1) -> "Sum":
        """Adds size**power to a sum in units of a maximum, which rises from `old` to `new`."""
        return self.times(shrinkage(old, new) ** power).plus(ratio(size, new) ** power)


def dither(step: jax.Array) -> jax.Array:
    """In (-1/2, 1/2). Any stretch of steps covers that evenly, and needs no random key."""
    phase = (step.astype(jnp.uint32) * jnp.uint32(_GOLDEN)) >> 10
    return (phase.astype(jnp.float32) + 0.5) * 2.0**-22 - 0.5


def binade(value: jax.Array) -> jax.Array:
    """`value`, cut down to a power of two. Times epsilon, that is the floats' spacing."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(value), f"uint{info.bits}")
    cut = bits & np.array(2**info.bits - 2**info.nmant, bits.dtype)
    return jax.lax.bitcast_convert_type(cut, value.dtype)


def dithered_add(total: jax.Array, term: jax.Array, shift: jax.Array) -> jax.Array:
    """total + term, right on average however small the term, if `shift` is the step's `dither`."""
    shift, eps = like(shift, total), float(jnp.finfo(total.dtype).eps)
    # The spacing on the side that the shift leads to, or a power of two would be a barrier.
    side = total * (1 - like(shift < 0, total) * eps)
    return total + (term + binade(side) * (shift * eps))


def rounded(value: jax.Array, dtype: Any) -> jax.Array:
    """`value` to the digits of `dtype`. XLA may drop a cast there and back, but not this."""
    info, digits = jnp.finfo(value.dtype), jnp.finfo(dtype).nmant
    return jax.lax.reduce_precision(value, info.nexp, digits) if digits < info.nmant else value
