"""Checks on arguments."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
        value = _off_the_edges(value, above, float(below))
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


def check_optional(name: str, value: Any, **limits: Any) -> Any:
    return None if value is None else check_range(name, value, **limits)


def is_zero(value: Any) -> bool:
    """Whether that is known before tracing, so that the work can be left out."""
    return isinstance(value, int | float) and value == 0


def without_a_rate(factory: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a ready-made optimizer, which users will try to call as they do `optax.adam`."""

    @functools.wraps(factory)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if len(args) > factory.__code__.co_argcount or kwargs.keys() & {"learning_rate", "lr"}:
            raise TypeError(
                f"`{factory.__name__}` has no learning rate: it finds its own step. Leave the rate "
                "out, and pass any options by keyword. For a warm-up or shorter steps, the network "
                "optimizers take `schedule=`, a factor on that step."
            )
        return factory(*args, **kwargs)

    return checked
