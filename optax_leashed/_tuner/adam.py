"""The direction of `leashed_adam`: gradients over their root mean square, and then momentum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_range, is_zero
from optax_leashed._numerics.blocks import GLOBAL, totals
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, count_if, counter
from optax_leashed._protocol import Feedback, reduction, required_params
from optax_leashed._tuner.earned_step import RAMP

B2 = 0.999
EPSILON = 1e-8
_MOMENTUM = 0.5  # while the steps do not swing to and fro


class AdamState(NamedTuple):
    scale: Tree  # 1 / sqrt(v), its bias already corrected
    momentum: Tree  # m; None without
    glide: jax.Array  # near 1 while the steps keep their direction, and near 0 under noise
    swing: jax.Array  # near 1 while each turns back on the last
    steps: jax.Array  # since the first gradient that was not 0

    def point(self) -> None:
        """It has only directions."""


@leafwise
def _rescaled(scale: jax.Array, grad: jax.Array, *, weight: jax.Array) -> jax.Array:
    return jax.lax.rsqrt((1 - weight) / scale**2 + weight * (grad**2 + EPSILON**2))


def _products(grad: jax.Array, scale: jax.Array, mean: jax.Array) -> tuple[jax.Array, ...]:
    return -grad * scale * mean, (grad * scale) ** 2, mean**2


@leafwise
def _mixed(mean: jax.Array, grad: jax.Array, scale: jax.Array, *, weight: jax.Array) -> jax.Array:
    return mean + weight * (-grad * scale - mean)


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

    Without noise, v forgets faster while the steps keep their direction, and u nears 1 while they
    swing to and fro.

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
        scalars = GLOBAL.zeros(params) + 1, GLOBAL.zeros(params), counter()
        return AdamState(optax.tree.ones_like(params), mean, *scalars)

    def step(state: AdamState, feedback: Feedback) -> tuple[Tree, AdamState]:
        grads, has_gradient = feedback.grads, feedback.size > 0
        steps = count_if((state.steps > 0) | has_gradient, state.steps)
        t = feedback.age(like(jnp.maximum(steps, 1), state.swing))
        youth, log_b2 = RAMP / (t + RAMP), jnp.log(like(b2, t))
        # Steps that glide are too short, and old gradients would keep them so.
        weight = jnp.clip(jnp.expm1(log_b2) / jnp.expm1(t * log_b2), youth * state.glide, 1)
        new = feedback.commit(
            state, scale=_rescaled(state.scale, grads, weight=weight), steps=steps
        )
        rate = jnp.where(has_gradient, 1 / RAMP, 0)
        if momentum:
            trees = grads, new.scale, state.momentum
            along, *squares = totals(_products, *trees, axes=feedback.axes)
            cosine = ratio(along, root(squares[0] * squares[1]))
            glide = state.glide - rate * state.glide + rate * jnp.maximum(cosine, 0) ** 2
            swing = state.swing + rate * (jnp.minimum(cosine, 0) ** 2 - state.swing)
            # Momentum damps a swing. Otherwise it mostly delays, which throws the step size.
            inertia = (1 - youth) * (1 - (1 - _MOMENTUM) * (1 - swing) ** 3)
            mean = _mixed(state.momentum, grads, new.scale, weight=1 - inertia)
            new = feedback.commit(new, momentum=mean, glide=glide, swing=swing)
            direction = new.momentum
        else:
            new = feedback.commit(new, glide=state.glide - rate * state.glide)
            direction = jax.tree.map(lambda grad, scale: -grad * scale, grads, new.scale)
        if not is_zero(weight_decay):
            decay = optax.add_decayed_weights(-like(weight_decay, t), mask)
            direction = decay.update(direction, decay.init(direction), required_params(feedback))[0]
        return feedback.unless_skipped(direction), new

    gap, traits = "Adam is a heuristic", {"lacks_point": True}
    return reduction("adam", None, init, step, bound=gap, traits=traits, commits=True)
