"""Adam's direction at rate 1, without momentum: the base of `leashed_adam`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._part import Feedback, Part

# Gradients arrive with entries of about 1, so this is relative to their size.
_EPSILON = 1e-8


class RmsState(NamedTuple):
    mean_square: Tree  # with its bias already corrected
    steps: jax.Array


def rms_direction(b2: ArrayLike, weight_decay: ArrayLike, mask: Any) -> Part:
    """Like `optax.scale_by_rms`, which cannot skip a step without a copy of its state."""
    decays = not (isinstance(weight_decay, int | float) and weight_decay == 0)

    def init(params: Tree) -> RmsState:
        return RmsState(optax.tree.zeros_like(params), counter())

    def step(state: RmsState, feedback: Feedback) -> tuple[Tree, RmsState]:
        steps = optax.safe_increment(state.steps)
        dtype = widest_dtype(feedback.grads)
        log_b2 = jnp.log(jnp.asarray(b2, dtype))
        weight = jnp.expm1(log_b2) / jnp.expm1(steps.astype(dtype) * log_b2)
        mean_square = jax.tree.map(
            lambda mean, grad: mean + like(weight, grad) * (grad**2 - mean),
            state.mean_square,
            feedback.grads,
        )
        mean_square = feedback.gate.choose(mean_square, state.mean_square)
        ascent = jax.tree.map(
            lambda grad, mean: grad / (jnp.sqrt(mean) + _EPSILON), feedback.grads, mean_square
        )
        if decays:
            params = feedback.require_params("leashed_adam")
            decay = optax.add_decayed_weights(jnp.asarray(weight_decay, jnp.float32), mask)
            ascent, _ = decay.update(ascent, decay.init(params), params)
        return jax.tree.map(jnp.negative, ascent), RmsState(mean_square, steps)

    return Part("rms", init, step, has_point=False)
