"""The direction of `leashed_adam`: gradients over their root mean square, and then momentum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics import constants as c
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import in_place, settled
from optax_leashed._numerics.products import inner_products
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, count_if, counter
from optax_leashed._part import Feedback, NoProof, Part, Traits


class AdamState(NamedTuple):
    scale: Tree  # 1 / sqrt(v), its bias already corrected
    momentum: Tree  # m; None without
    glide: jax.Array  # near 1 while the steps keep their direction, and near 0 under noise
    swing: jax.Array  # near 1 while each turns back on the last
    steps: jax.Array  # since the first gradient that was not 0


def adam_direction(b2: ArrayLike, momentum: bool, weight_decay: ArrayLike, mask: Any) -> Part:
    def init(params: Tree) -> AdamState:
        mean = optax.tree.zeros_like(params) if momentum else None
        scalars = GLOBAL.zeros(params) + 1, GLOBAL.zeros(params), counter()
        return AdamState(optax.tree.ones_like(params), mean, *scalars)

    def step(state: AdamState, feedback: Feedback) -> tuple[Tree, AdamState]:
        scale, mean, glide, swing, steps = state
        steps = count_if((steps > 0) | (feedback.size > 0), steps)
        t, log_b2 = like(jnp.maximum(steps, 1), swing), jnp.log(like(b2, swing))
        youth = c.RAMP / (t + c.RAMP)
        # Steps that glide are too short, and old gradients would keep them so.
        weight = settled(jnp.clip(jnp.expm1(log_b2) / jnp.expm1(t * log_b2), youth * glide, 1))

        def rescaled(scale: jax.Array, grad: jax.Array) -> jax.Array:
            old, new = like(1 - weight, grad), like(weight, grad)
            return jax.lax.rsqrt(old / scale**2 + new * (grad**2 + c.EPSILON**2))

        scale = in_place(jax.tree.map(rescaled, scale, feedback.grads), scale)
        direction = jax.tree.map(lambda grad, scale: -grad * scale, feedback.grads, scale)
        rate = jnp.where(feedback.size > 0, 1 / c.RAMP, 0)
        glide -= rate * glide
        if momentum:
            pairs = (direction, mean), (direction, direction), (mean, mean)
            along, *squares = inner_products(pairs, feedback.axes)
            cosine = ratio(along, root(squares[0] * squares[1]))
            glide += rate * jnp.maximum(cosine, 0) ** 2
            swing += rate * (jnp.minimum(cosine, 0) ** 2 - swing)
            # Momentum damps a swing. Otherwise it mostly delays, which throws the step size.
            inertia = (1 - youth) * (1 - (1 - c.MOMENTUM) * (1 - swing) ** 3)
            change = GLOBAL.scale(settled(1 - inertia), optax.tree.sub(direction, mean))
            direction = mean = in_place(optax.tree.add(mean, change), mean)
        if not (isinstance(weight_decay, int | float) and weight_decay == 0):
            decay = optax.add_decayed_weights(-like(weight_decay, t), mask)
            direction = decay.update(direction, decay.init(direction), feedback.params)[0]
        return direction, AdamState(scale, mean, glide, swing, steps)

    gap = NoProof("Adam is a heuristic")
    return Part("adam", init, step, gap, _traits=Traits(lacks_point=True))
