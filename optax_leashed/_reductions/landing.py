"""The last of `total_steps` takes the params to their average, even if it is skipped."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.rounding import rounded
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback


def landing(total_steps: ArrayLike | None) -> Callable[[Any, Feedback], Tree] | None:
    """The trait `if_skipped`, for a state that has an `average` and counts its `steps`."""
    if total_steps is None:
        return None

    def updates(state: Any, feedback: Feedback) -> Tree:
        calls = optax.safe_increment(state.steps) + feedback.skipped_steps
        is_due = (state.steps > 0) & (calls == like(total_steps, calls))

        def update(mean: jax.Array, param: jax.Array, dtype: jnp.dtype) -> jax.Array:
            return jnp.where(is_due & jnp.isfinite(param), rounded(mean, dtype) - param, 0)

        return jax.tree.map(update, state.average, feedback.params, feedback.param_dtypes)

    return updates
