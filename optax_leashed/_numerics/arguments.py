"""The check that every numeric argument goes through."""

from typing import Any

import jax
import jax.numpy as jnp


def check_range(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float = float("inf"),
    at_most: float | None = None,
) -> Any:
    """Returns `value`, or raises unless it is one number in the range. A traced one is trusted."""
    if isinstance(value, jax.Array) and value.dtype in (jnp.bfloat16, jnp.float16):
        value = _off_the_edges(value, above, below)
    if isinstance(value, jax.core.Tracer):
        return value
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
    return value


def _off_the_edges(value: jax.Array, above: float | None, below: float) -> jax.Array:
    """`inject_hyperparams` casts to the params' dtype, where 0.999 can become 1, and 1e-8 be 0.

    A value on an open edge of its range becomes the furthest one inside that rounds to it.
    """
    info, wide = jnp.finfo(value.dtype), value.astype(jnp.float32)
    eps = float(info.eps)
    if above is not None:
        least = max(float(info.smallest_subnormal) / 2, float(jnp.finfo(wide.dtype).tiny))
        wide = jnp.where(wide == above, above * (1 + eps / 2) + least, wide)
    return jnp.where(wide == below, min(below * (1 - eps / 4), float(info.max)), wide)
