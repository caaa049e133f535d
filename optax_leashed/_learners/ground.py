"""How much of a bet its param really covered. A bettor wins for ever against a wall."""

import functools

import jax
import jax.numpy as jnp

from optax_leashed._numerics.compiler import unshared
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback

# A bet is believed up to these multiples of its param's distance from the average, and of its size.
_BELIEVED_GAP, _BELIEVED_SIZE = 200.0, 16.0
_STILL = 1e-4  # of the first params' size: a param this near its average stands still
_LEAD = 12.0  # twice the iterate's distance from the params, over theirs from the average


def _with_params(point: Tree, feedback: Feedback) -> tuple[Tree, ...]:
    return point, *unshared(feedback._outer_params, 1), feedback._average


@jax.jit
def _covered(point: jax.Array, param: jax.Array, mean: jax.Array, unit: jax.Array) -> jax.Array:
    rounding = float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    ground, size = _BELIEVED_GAP * jnp.abs(param - mean) + rounding, jnp.abs(point)
    ground = jnp.minimum(ground, _BELIEVED_SIZE * jnp.abs(param))
    is_short = ground < size
    return like(unit, mean) * jnp.where(is_short, ground, 1) / jnp.where(is_short, size, 1)


def covered(point: Tree, feedback: Feedback, unit: jax.Array) -> Tree:
    """The share of each bet that its param seems to have covered, times `unit`."""
    return jax.tree.map(functools.partial(_covered, unit=unit), *_with_params(point, feedback))


@functools.partial(jax.jit, static_argnames="kept")
def _unwound(
    value: jax.Array,
    point: jax.Array,
    param: jax.Array,
    mean: jax.Array,
    *,
    extent: jax.Array,
    kept: float,
) -> jax.Array:
    gap, extent = jnp.abs(param - mean), like(extent, point)
    is_beyond = jnp.abs(point) > 2 * (jnp.abs(param) + extent) + _LEAD * gap
    return jnp.where(is_beyond & (gap > _STILL * extent) & (extent > 0), kept * value, value)


def unwound(tree: Tree, point: Tree, feedback: Feedback, kept: float = 0.0) -> Tree:
    """Only the share `kept` of `tree`, where a bet is further out than its moving param can be.

    Such a bettor is behind a wall, along which its swings would throw the params. So it is wound
    back, and its param is not moved. In a run that nothing else touches, none ever is.
    """
    unwind = functools.partial(_unwound, extent=feedback._extent, kept=kept)
    return jax.tree.map(unwind, tree, *_with_params(unshared(point, 1)[0], feedback))
