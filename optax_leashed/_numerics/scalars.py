"""Elementwise helpers, and the check that every numeric argument goes through."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def ratio(top: ArrayLike, bottom: jax.Array, default: float = 0.0) -> jax.Array:
    """`top / bottom`, or `default` where `bottom`, which is never negative, is still 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), default)


def power(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`base ** exponent` for a base of 0 or more, in a form that XLA vectorises on CPU."""
    logarithm = jnp.log(jnp.where(base > 0, base, 1))
    return jnp.where(base > 0, jnp.exp(like(exponent, base) * logarithm), 0)


def like(value: ArrayLike, other: jax.Array) -> jax.Array:
    return jnp.asarray(value, other.dtype)


def compensated_add(
    total: jax.Array, carry: jax.Array, term: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Kahan's sum. A plain float32 sum of equal terms stops growing after 2**24 of them."""
    term = term + carry
    new_total = total + term
    return new_total, term - (new_total - total)


def check_range(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float = float("inf"),
    at_most: float | None = None,
) -> None:
    """Raises unless `value` is one number in the range. A traced value is taken on trust."""
    if isinstance(value, jax.core.Tracer):
        return
    low = f"({above}" if at_least is None else f"[{at_least}"
    high = f"{below})" if at_most is None else f"{at_most}]"
    message = f"`{name}` must be a number in {low}, {high}, got {value!r}."
    if isinstance(value, str | bool) or getattr(value, "ndim", 0) > 0:
        raise TypeError(message)
    try:
        number = float(value)
    except TypeError:
        raise TypeError(message) from None
    if not (
        (above is None or number > above)
        and (at_least is None or number >= at_least)
        and number < below
        and (at_most is None or number <= at_most)
    ):
        raise ValueError(message)
