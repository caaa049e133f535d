"""The spike guard. It makes few cuts, so it cannot bias a gradient that is rare but recurs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import faded, like, ratio
from optax_leashed._numerics.trees import Tree, count_if, counter

_SPIKE = 4.0  # a norm this many times the largest so far is a spike
_LULL = 10.0  # one this many times smaller belongs to a lull
_PATIENCE = 4  # the largest norm falls once a lull is one in so many of the gradients


def most_cuts(steps: jax.Array, memory: ArrayLike | None) -> jax.Array:
    cuts = 2 * jnp.log2(1 + steps)
    return cuts if memory is None else cuts + 2 * steps / like(memory, steps)


class Spikes(NamedTuple):
    largest_norm: jax.Array  # of the gradients that were let through
    threshold: jax.Array  # a norm above this is a spike
    cuts: jax.Array
    gradients: jax.Array  # how many were not 0
    lull: jax.Array  # how many of the last were all far under `largest_norm`
    lull_norm: jax.Array  # the largest of those

    @classmethod
    def first(cls, params: Tree) -> "Spikes":
        largest, threshold, lull_norm = (GLOBAL.zeros(params) for _ in range(3))
        return cls(largest, threshold, counter(), counter(), counter(), lull_norm)

    def rescaled(self, factor: jax.Array) -> "Spikes":
        names = "largest_norm", "threshold", "lull_norm"
        return self._replace(**{name: faded(getattr(self, name), factor) for name in names})

    def cut(
        self, norm: jax.Array, memory: ArrayLike | None, cuts_spikes: ArrayLike = True
    ) -> tuple[jax.Array, jax.Array, "Spikes"]:
        """The factor on a gradient of this norm, and that on the earlier ones.

        A long lull shows the largest gradients to have been spikes, which are cut in hindsight.
        """
        gradients = count_if(norm > 0, self.gradients)
        may_cut = like(self.cuts, norm) + 1 <= most_cuts(like(gradients, norm), memory)

        is_low = norm < self.largest_norm / _LULL
        lull = jnp.where(is_low, count_if(norm > 0, self.lull), 0)
        lull_norm = jnp.where(is_low, jnp.maximum(self.lull_norm, norm), 0)
        is_long = lull > (gradients - 1) // _PATIENCE
        # Gradients that are still falling fast belong to a run that converges, and needs no help.
        falls = may_cut & is_long & (norm > lull_norm / _SPIKE)
        largest = jnp.where(falls, lull_norm, self.largest_norm)
        threshold = jnp.where(falls, _SPIKE * lull_norm, self.threshold)

        is_spike = may_cut & cuts_spikes & (threshold > 0) & (norm > threshold)
        new = Spikes(
            largest_norm=jnp.where(is_spike, largest, jnp.maximum(largest, norm)),
            # It doubles so that gradients which are merely heavy-tailed soon pass.
            threshold=jnp.where(is_spike, 2 * threshold, jnp.maximum(threshold, _SPIKE * norm)),
            cuts=count_if(is_spike | falls, self.cuts),
            gradients=gradients,
            lull=jnp.where(is_long, 0, lull),
            lull_norm=jnp.where(is_long, 0, lull_norm),
        )
        fall = jnp.where(falls, ratio(largest, self.largest_norm), 1)
        return jnp.where(is_spike, ratio(largest, norm), 1), fall, new
