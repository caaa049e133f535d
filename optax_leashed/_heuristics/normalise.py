"""Algorithm 2 with a hint that forgets: shields a base optimizer from scale and from spikes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import count_if
from optax_leashed._part import Feedback

# The most that a step raises the hint: one that followed a spike would shrink later steps.
_GROWTH = 1.2
# For this many steps the hint may itself be a spike, so a far smaller gradient brings it down.
_TRIAL = 10
_DROP = 10.0


class NormaliseState(NamedTuple):
    hint: jax.Array  # the largest recent gradient norm
    steps: jax.Array
    truncated_steps: jax.Array
    inner: Any

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": self.hint, "truncated_steps": self.truncated_steps}


def normaliser(
    state: NormaliseState, feedback: Feedback, slack: float, forgetting: float
) -> tuple[jax.Array, NormaliseState]:
    """The factor that puts the gradient in units of the hint, or cuts a spike down to one hint.

    A spike is above `slack` hints: truncating less would bias heavy-tailed gradients. The hint
    fades like t ** -forgetting, so its memory is a fixed share of the run so far.
    """
    size = feedback.size
    hint = jnp.where(state.hint > 0, state.hint, size)
    steps = count_if(hint > 0, state.steps)
    hint = jnp.where((steps <= _TRIAL) & (size > 0), jnp.minimum(hint, _DROP * size), hint)
    # With sqrt(n), entries are about 1 in a model of any size, as Adam's updates are.
    root_size = jnp.sqrt(GLOBAL.size(feedback.grads, feedback.axes))
    is_spike = size > slack * hint
    factor = ratio(root_size, jnp.where(is_spike, size, hint))
    factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)

    t = steps.astype(hint.dtype)
    next_hint = jnp.maximum(hint * ratio(t, t + forgetting), jnp.minimum(size, _GROWTH * hint))
    truncated_steps = count_if(is_spike, state.truncated_steps)
    return factor, NormaliseState(next_hint, steps, truncated_steps, state.inner)
