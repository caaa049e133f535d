"""The leash on the step size. It opens as the paper's does, and then closes again."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._heuristics.reach import ReachState, mean_square
from optax_leashed._heuristics.rule import Rule
from optax_leashed._numerics.compiler import unshared_signs
from optax_leashed._numerics.scalars import like, root
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback

_WINDOWS = 9.0  # the stride is a mean over about one such part of the run


def leash_radius(
    reach: ReachState, stride: jax.Array, memory: jax.Array, t: jax.Array, k: ArrayLike, rule: Rule
) -> jax.Array:
    """t random steps of r / sqrt(t) go as far as r, the params' size. With longer ones, noise alone
    would grow the params, and the leash with them.

    Steps are not random while the average lags, so a long stride then counts for less.
    """
    excess = stride / rule.longest_stride
    opening = like(k, t) * reach.growth() * jnp.sqrt(t) / jnp.maximum(excess, 1)
    closing = rule.wander / jnp.sqrt(t) / jnp.maximum(excess * memory, 1)
    return reach.size * jnp.minimum(opening, closing)


def next_stride(
    stride: jax.Array,
    direction: Tree,
    interpolation: ArrayLike,
    reach: ReachState,
    t: jax.Array,
    feedback: Feedback,
) -> jax.Array:
    """How far a step size of 1 moves a typical param: a whole unit for Lion, a quarter for Adam."""
    signs = unshared_signs(feedback.grads, user=2)
    length = root(mean_square(direction, signs, reach.entries, feedback))
    found = (1 - like(interpolation, t)) * length
    return stride + (found - stride) * _WINDOWS / (t + _WINDOWS - 1)
