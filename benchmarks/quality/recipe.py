"""An optimizer as the benchmark sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax


class Recipe(NamedTuple):
    """An optimizer built from (rate, steps, weight decay, *options), and the params to score.

    Recipes with the same `build` share a compilation. With the same options, they share a run.
    """

    build: Callable[..., optax.GradientTransformation]
    scored: Callable[[Any, Any], Any] = lambda state, params: params
    options: tuple[float, ...] = ()
    is_early: bool = False  # it scores the run part of the way through, so it is never chosen


def matrices(params: Any) -> Any:
    return jax.tree.map(lambda x: x.ndim > 1, params)


def decay_options(decay: float, mask_name: str = "mask") -> dict[str, Any]:
    """Weight decay on the matrices only, as is usual."""
    if not decay:
        return {"weight_decay": 0.0}
    return {"weight_decay": decay, mask_name: matrices}
