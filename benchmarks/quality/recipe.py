"""An optimizer as the benchmark sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

Build = Callable[[Any, Any, float], optax.GradientTransformation]
Scored = Callable[[Any, Any], Any]


class Recipe(NamedTuple):
    """An optimizer built from (rate, steps, weight decay), and the params it wants scored.

    Recipes with the same `build` take the same path, so one run scores them all.
    """

    build: Build
    scored: Scored = lambda state, params: params


def cosine(rate: Any, steps: Any) -> optax.Schedule:
    # Optax's own cosine schedule needs a concrete number of steps.
    return lambda count: rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2


def decay_options(decay: float, mask_name: str = "mask") -> dict[str, Any]:
    """Weight decay on the matrices only, as is usual."""
    if not decay:
        return {"weight_decay": 0.0}
    return {"weight_decay": decay, mask_name: lambda p: jax.tree.map(lambda x: x.ndim > 1, p)}
