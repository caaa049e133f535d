"""The direction of `leashed_adam`: gradients over their root mean square, and then momentum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics import constants as c
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import in_place
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, count_if, counter
from optax_leashed._part import Feedback, NoProof, Part, Traits


class AdamState(NamedTuple):
    mean_square: Tree  # v, its bias already corrected
    momentum: Tree  # m; None without
    glide: jax.Array  # near 1 while the steps keep their direction, and near 0 under noise
    swing: jax.Array  # near 1 while each turns back on the last
    steps: jax.Array  # since the first gradient that was not 0


def _blend(mean: Tree, new: Tree, weight: jax.Array) -> Tree:
    return in_place(optax.tree.add(mean, GLOBAL.scale(weight, optax.tree.sub(new, mean))), mean)


def adam_direction(b2: ArrayLike, momentum: bool, weight_decay: ArrayLike, mask: Any) -> Part:
    def init(params: Tree) -> AdamState:
        mean = optax.tree.zeros_like(params) if momentum else None
        scalars = GLOBAL.zeros(params) + 1, GLOBAL.zeros(params), counter()
        return AdamState(optax.tree.zeros_like(params), mean, *scalars)

    def step(state: AdamState, feedback: Feedback) -> tuple[Tree, AdamState]:
        squares, mean, glide, swing, steps = state
        grads, params, dot = feedback.grads, feedback.params, feedback.dot
        steps = count_if((steps > 0) | (feedback.size > 0), steps)
        t, log_b2 = like(jnp.maximum(steps, 1), swing), jnp.log(like(b2, swing))
        youth = c.RAMP / (t + c.RAMP)
        # Steps that glide are too short, and old gradients would keep them so.
        weight = jnp.maximum(jnp.expm1(log_b2) / jnp.expm1(t * log_b2), youth * glide)
        squares = _blend(squares, optax.tree.mul(grads, grads), weight)
        direction = jax.tree.map(lambda g, v: -g / (root(v) + c.EPSILON), grads, squares)

        cosine = jnp.zeros_like(swing)
        if momentum:
            cosine = ratio(dot(direction, mean), root(dot(direction, direction) * dot(mean, mean)))
            # Momentum damps a swing. Otherwise it mostly delays, which throws the step size.
            inertia = (1 - youth) * (1 - (1 - c.MOMENTUM) * (1 - swing) ** 3)
            direction = mean = _blend(mean, direction, 1 - inertia)
        rate = jnp.where(feedback.size > 0, 1 / c.RAMP, 0)
        glide += rate * (jnp.maximum(cosine, 0) ** 2 - glide)
        swing += rate * (jnp.minimum(cosine, 0) ** 2 - swing)
        if not (isinstance(weight_decay, int | float) and weight_decay == 0):
            decay = optax.add_decayed_weights(-like(weight_decay, t), mask)
            direction = decay.update(direction, decay.init(params), params)[0]
        return direction, AdamState(squares, mean, glide, swing, steps)

    gap = NoProof("Adam is a heuristic")
    return Part("adam", init, step, gap, _traits=Traits(lacks_point=True))
