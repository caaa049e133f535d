"""Checks on arguments."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LEAST_PEAK = 0.05  # of a schedule that is no learning rate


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
    is_high_enough = (above is None or number > above) and (at_least is None or number >= at_least)
    if not (is_high_enough and number < below and (at_most is None or number <= at_most)):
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


def check_schedule(schedule: Any, at_most: float | None = None) -> Any:
    """Refuses a learning rate. An array passes: `inject_hyperparams` makes one of a warm-up."""
    if callable(schedule):
        steps = sorted({0, *(int(2 ** (power / 2)) for power in range(62))})
        values: Iterable[Any] = (schedule(jnp.int32(step)) for step in steps)
    else:
        schedule = check_range("schedule", schedule, at_least=0, at_most=at_most)
        values = [] if isinstance(schedule, jax.Array) else [schedule]
    peak = 0.0
    with jax.ensure_compile_time_eval():
        for value in values:
            is_traced = isinstance(value, jax.core.Tracer)
            if is_traced or (peak := max(peak, float(value))) >= _LEAST_PEAK:
                return schedule
    if peak > 0:
        raise ValueError(
            f"`schedule` peaks at {peak:.2g}, like a learning rate. But it is a factor on the step "
            "that this optimizer finds. Leave it out, or divide it by its peak."
        )
    return schedule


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
                "and its schedule out, and pass any options by keyword."
            )
        return factory(*args, **kwargs)

    return checked
