"""The direction of `leashed_adam`: gradients over their root mean square, and then momentum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.arguments import check_range
from optax_leashed._core.arrays import like, ratio
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.transformation import Round
from optax_leashed._core.trees import Tree, count_if, counter
from optax_leashed._core.xla import computed_once
from optax_leashed._networks import directions
from optax_leashed._networks.directions import Cosines, Direction, Proposal
from optax_leashed._networks.groups import SHORT

B2 = 0.999
_EPSILON = 1e-8


class AdamState(NamedTuple):
    scale: Tree  # 1 / sqrt(v), its bias already corrected
    momentum: Tree | None  # m
    squared_length: jax.Array  # of m
    cosines: Cosines
    steps: jax.Array  # of those with a gradient


@jax.jit
def _rescaled(weight: jax.Array, scale: jax.Array, grad: jax.Array) -> jax.Array:
    a = like(weight, grad)
    v = (1 - a) / scale**2 + a * grad**2
    # A scalar's gradient may be tiny for its unit alone. There the slope of `rsqrt` would overflow.
    is_short = grad.size <= SHORT
    new = 1 / jnp.sqrt(v + a * 1e-36) if is_short else jax.lax.rsqrt(v + a * _EPSILON**2)
    return jnp.where(a > 0, new, scale)


@jax.jit
def _mixed(u: jax.Array, mean: jax.Array, scale: jax.Array, grad: jax.Array) -> jax.Array:
    """It works out h for itself, or XLA would store h."""
    return mean - like(1 - u, mean) * (grad * scale + mean)


def adam_direction(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    b2: ArrayLike = B2,
    momentum: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """The steps of `leashed_adam`, at a learning rate of 1. A heuristic.

        v <- b2 v + (1 - b2) g^2, with its bias corrected
        m <- u m + (1 - u) g / sqrt(v), where u rises from 0 to 0.5
        direction = -(m + weight_decay params)

    Without noise, v forgets faster while the steps keep their direction, and u nears 1 while each
    turns back on the last.

    Args:
        weight_decay: Decoupled, and so multiplied by the step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        b2: In (0, 1). The slowest decay of the mean squared gradient.
        momentum: If false, m is not kept, which saves an array. It costs most without noise.

    Examples:
        >>> tx = optax.chain(ol.adam_direction(), optax.scale(0.01))
        >>> print(f"{ol.play(tx, -jnp.ones(100)).params:.1f}")
        1.0
    """
    weight_decay = check_range("weight_decay", weight_decay, at_least=0)
    b2 = check_range("b2", b2, above=0, below=1)
    if not isinstance(momentum, bool):
        raise TypeError(f"`momentum` must be True or False, got {momentum!r}.")

    def init(params: Tree) -> AdamState:
        mean = optax.tree.zeros_like(params) if momentum else None
        cosines = Cosines(GLOBAL.zeros(params) + 1, GLOBAL.zeros(params))
        return AdamState(
            optax.tree.ones_like(params), mean, GLOBAL.zeros(params), cosines, counter()
        )

    def propose(old: AdamState, now: Round) -> Proposal:
        steps = count_if(now.norm > 0, old.steps)
        t = now.age(like(jnp.maximum(steps, 1), now.norm))
        a, u = computed_once(
            (old.cosines.square_weight(b2, t, now), old.cosines.momentum(0.5, t, now))
        )
        scale = jax.tree.map(partial(_rescaled, a), old.scale, now.grads)
        h = jax.tree.map(lambda grad, scale: -grad * scale, now.grads, scale)
        d = jax.tree.map(partial(_mixed, u), old.momentum, scale, now.grads) if momentum else h

        def finish(dd: jax.Array, hh: jax.Array) -> AdamState:
            # d = u m + (1 - u) h, so the lengths give <h, m>, unless rounding has hidden h.
            mm, new = old.squared_length, (1 - u) ** 2 * hh
            hm = ratio(dd - u**2 * mm - new, 2 * u * (1 - u))
            is_seen = momentum & (new > jnp.finfo(dd.dtype).eps * dd)
            cosines = old.cosines.after(jnp.where(is_seen, hm, 0), hh, mm, now)
            dd = jnp.where(now.is_skipped | (not momentum), mm, dd)
            return AdamState(scale, d if momentum else None, dd, cosines, steps)

        return Proposal(d, directions.decay(weight_decay, mask, now), h, finish)

    return directions.as_transformation("adam_direction", Direction(init, propose), 1.0)
