"""Elementwise helpers. None makes a NaN on the way, in its value or in its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def ratio(top: ArrayLike, bottom: jax.Array, default: float = 0.0) -> jax.Array:
    """`top / bottom`, or `default` where `bottom`, which is never negative, is still 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), default)


def shrinkage(old: jax.Array, new: jax.Array) -> jax.Array:
    """`old / new`, for a maximum that rises. If it has not, exactly 1: a GPU's a / a may not be."""
    whole = (old == new).astype(old.dtype)
    return whole + ratio(jnp.where(old == new, old - new, old), new)  # with the quotient's slope


def root(square: jax.Array) -> jax.Array:
    """The square root, with a slope of 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`jnp.hypot`, which in some versions divides 0 by 0."""
    return jnp.where(b == 0, jnp.abs(a), jnp.hypot(a, jnp.where(b == 0, 1, b)))


def like(value: ArrayLike, other: jax.Array) -> jax.Array:
    return jnp.asarray(value, other.dtype)


def or_else(size: jax.Array, other: ArrayLike) -> jax.Array:
    """`size`, or `other` where that is still 0."""
    return jnp.where(size > 0, size, other)


def finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def power(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`base ** exponent`, for a base of 0 or more."""
    logarithm = jnp.log(jnp.where(base > 0, base, 1))
    return jnp.where(base > 0, jnp.exp(like(exponent, base) * logarithm), 0)


def capped(value: jax.Array) -> jax.Array:
    """`value`, or less if need be: far enough under the largest float to have a reciprocal."""
    return jnp.minimum(float(jnp.finfo(value.dtype).max) / 8, value)


def is_spent(size: jax.Array) -> jax.Array:
    """Whether a size has faded as far as it can."""
    return size < 16 * float(jnp.finfo(size.dtype).tiny)


def faded(sizes: Any, factor: jax.Array) -> Any:
    """A tree of sizes, times a factor. None reaches 0, which would say that there was none yet."""
    return jax.tree.map(lambda x: jnp.where(is_spent(x), x, like(factor, x) * x), sizes)


def over(part: jax.Array, whole: jax.Array) -> jax.Array:
    """A quicker `ratio`, for a `part` that is 0 if the `whole` is."""
    tiny = float(jnp.finfo(whole.dtype).tiny)
    return part / jnp.where(whole > tiny, whole, tiny)
