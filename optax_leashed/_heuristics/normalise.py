"""Algorithm 2 with a hint that forgets: shields a base optimizer from scale and from spikes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._heuristics.rule import Rule
from optax_leashed._numerics.scalars import ratio, root
from optax_leashed._numerics.trees import count_if

# The hint fades like t ** -FORGETTING, so its memory is a fixed share of the run so far.
FORGETTING = 8.0
# The most that a step raises the hint: one that followed a spike would shrink later steps.
_GROWTH = 1.2
# For this many steps the hint may itself be a spike, so a far smaller gradient brings it down.
_TRIAL = 10
_DROP = 10.0
# In hints. With no limit, a start with huge gradients would stall a base that remembers them.
_LARGEST_UNIT = 1000.0


class NormaliseState(NamedTuple):
    hint: jax.Array  # the largest recent gradient norm
    unit: jax.Array  # the same, but all that it forgets is the start of the run
    steps: jax.Array  # since the first gradient that was not 0
    truncated_steps: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": self.hint, "truncated_steps": self.truncated_steps}


def normaliser(
    state: NormaliseState, size: jax.Array, entries: jax.Array, rule: Rule
) -> tuple[jax.Array, jax.Array, NormaliseState]:
    """The factor for a gradient of norm `size`, and that norm once a spike is cut to one hint.

    Cutting anything within `rule.slack` hints would bias heavy-tailed gradients. The unit settles,
    so that steps shrink when the loss nears 0.
    """
    hint = jnp.where(state.hint > 0, state.hint, size)
    steps = count_if(hint > 0, state.steps)
    hint = jnp.where((steps <= _TRIAL) & (size > 0), jnp.minimum(hint, _DROP * size), hint)
    unit = jnp.where(steps <= _TRIAL, hint, jnp.clip(state.unit, hint, _LARGEST_UNIT * hint))
    is_spike = size > rule.slack * hint
    # With the root, entries are about 1 in a model of any size, as Adam's updates are.
    factor = ratio(root(entries), jnp.where(is_spike, size * ratio(unit, hint), unit))
    factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)

    t = steps.astype(hint.dtype)
    next_hint = jnp.maximum(hint * ratio(t, t + FORGETTING), jnp.minimum(size, _GROWTH * hint))
    next_unit = unit * ratio(t, t + FORGETTING / (1 + t / rule.settling))
    new = NormaliseState(next_hint, next_unit, steps, count_if(is_spike, state.truncated_steps))
    return factor, jnp.where(is_spike, hint, size), new
