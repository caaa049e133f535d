"""Algorithm 2 with a hint that forgets: shields a base optimizer from scale and from spikes."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Feedback, Part, Path, count_if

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


def normalised(part: Part, *, slack: float = 10.0, forgetting: float = 8.0) -> Part:
    """Hands on gradients in units of the hint. One above `slack` hints is truncated to one.

    The slack spares heavy-tailed gradients, which truncation would bias. The hint fades like
    t ** -forgetting, so its memory is a fixed share of the run so far.
    """

    def init(params: Tree) -> NormaliseState:
        return NormaliseState(GLOBAL.zeros(params), counter(), counter(), part.init(params))

    def step(state: NormaliseState, feedback: Feedback) -> tuple[Tree, NormaliseState]:
        size = feedback.size
        hint = jnp.where(state.hint > 0, state.hint, size)
        steps = count_if(hint > 0, state.steps)
        hint = jnp.where((steps <= _TRIAL) & (size > 0), jnp.minimum(hint, _DROP * size), hint)
        # With sqrt(n), entries are about 1 in a model of any size, as Adam's updates are.
        root_size = jnp.sqrt(GLOBAL.size(feedback.grads, feedback.axes))
        is_spike = size > slack * hint
        factor = ratio(root_size, jnp.where(is_spike, size, hint))
        factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)
        path = cast(Path, feedback.path)
        scaled = feedback.but(
            grads=GLOBAL.scale(factor, feedback.grads),
            size=factor * size,
            path=path._replace(slope=factor * path.slope),
        )
        increment, inner = part.step(state.inner, scaled)

        t = steps.astype(hint.dtype)
        next_hint = jnp.maximum(hint * ratio(t, t + forgetting), jnp.minimum(size, _GROWTH * hint))
        truncated_steps = count_if(is_spike, state.truncated_steps)
        return increment, NormaliseState(next_hint, steps, truncated_steps, inner)

    return dataclasses.replace(part, init=init, step=step)
