"""Adam's direction at rate 1, without momentum: the base of `leashed_adam`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.compiler import in_place
from optax_leashed._numerics.scalars import like, root
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._part import Feedback, NoProof, Part, Traits

# Gradients arrive with entries of about 1, so this is relative to their size.
_EPSILON = 1e-8


class RmsState(NamedTuple):
    rms: Tree  # the root mean square gradient, its bias already corrected
    steps: jax.Array


def rms_direction(b2: ArrayLike) -> Part:
    """Like `optax.scale_by_rms`, which cannot skip a step without a copy of its state."""

    def init(params: Tree) -> RmsState:
        return RmsState(optax.tree.zeros_like(params), counter())

    def step(state: RmsState, feedback: Feedback) -> tuple[Tree, RmsState]:
        steps = optax.safe_increment(state.steps)
        dtype = widest_dtype(feedback.grads)
        log_b2 = jnp.log(jnp.asarray(b2, dtype))
        weight = jnp.expm1(log_b2) / jnp.expm1(steps.astype(dtype) * log_b2)
        rms = jax.tree.map(
            lambda rms, grad: root(rms**2 + like(weight, grad) * (grad**2 - rms**2)),
            state.rms,
            feedback.grads,
        )
        rms = in_place(rms, state.rms)
        descent = jax.tree.map(lambda grad, rms: -grad / (rms + _EPSILON), feedback.grads, rms)
        return descent, RmsState(rms, steps)

    return Part(
        "adam", init, step, NoProof("Adam is a heuristic"), _traits=Traits(lacks_point=True)
    )
