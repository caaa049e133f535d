"""The spike guard. It makes few cuts, so it cannot bias a gradient that is rare but recurs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._core.arrays import discounted, like, ratio
from optax_leashed._core.transformation import Round
from optax_leashed._core.trees import Tree, count_if, counter, scalars
from optax_leashed._core.xla import computed_once

_SPIKE = 4.0  # a norm this many times the largest so far is a spike
_QUIET = 10.0  # one this many times smaller is quiet
_PATIENCE = 4  # the largest norm falls once the last 1 in so many gradients are all quiet


def most_cuts(steps: jax.Array, memory: ArrayLike | None) -> jax.Array:
    cuts = 2 * jnp.log2(1 + steps)
    return cuts if memory is None else cuts + 2 * steps / like(memory, steps)


class Spikes(NamedTuple):
    largest_norm: jax.Array  # of the gradients that were let through
    threshold: jax.Array  # a norm above this is a spike
    cuts: jax.Array
    gradients: jax.Array  # how many were not 0
    quiet_steps: jax.Array  # how many of the last were all far under `largest_norm`
    quiet_norm: jax.Array  # the largest of those

    @classmethod
    def first(cls, params: Tree) -> "Spikes":
        largest, threshold, quiet_norm = scalars(params, 0, 0, 0)
        return cls(largest, threshold, counter(), counter(), counter(), quiet_norm)

    def discounted(self, factor: jax.Array) -> "Spikes":
        names = "largest_norm", "threshold", "quiet_norm"
        return self._replace(**{name: discounted(getattr(self, name), factor) for name in names})

    def cut(
        self, norm: jax.Array, memory: ArrayLike | None, cuts_spikes: ArrayLike = True
    ) -> tuple[jax.Array, jax.Array, "Spikes"]:
        """The factor on a gradient of this norm, and that on the earlier ones.

        A long quiet stretch shows the largest gradients to have been spikes: they are cut then.
        """
        gradients = count_if(norm > 0, self.gradients)
        may_cut = like(self.cuts, norm) + 1 <= most_cuts(like(gradients, norm), memory)

        is_low = norm < self.largest_norm / _QUIET
        quiet = jnp.where(is_low, count_if(norm > 0, self.quiet_steps), 0)
        quiet_norm = jnp.where(is_low, jnp.maximum(self.quiet_norm, norm), 0)
        is_long = quiet > (gradients - 1) // _PATIENCE
        # Gradients that are still falling fast belong to a run that converges, and needs no help.
        falls = may_cut & is_long & (norm > quiet_norm / _SPIKE)
        largest = jnp.where(falls, quiet_norm, self.largest_norm)
        threshold = jnp.where(falls, _SPIKE * quiet_norm, self.threshold)

        is_spike = may_cut & cuts_spikes & (threshold > 0) & (norm > threshold)
        new = Spikes(
            largest_norm=jnp.where(is_spike, largest, jnp.maximum(largest, norm)),
            # It doubles so that gradients which are merely heavy-tailed soon pass.
            threshold=jnp.where(is_spike, 2 * threshold, jnp.maximum(threshold, _SPIKE * norm)),
            cuts=count_if(is_spike | falls, self.cuts),
            gradients=gradients,
            quiet_steps=jnp.where(is_long, 0, quiet),
            quiet_norm=jnp.where(is_long, 0, quiet_norm),
        )
        fall = jnp.where(falls, ratio(largest, self.largest_norm), 1)
        return jnp.where(is_spike, ratio(largest, norm), 1), fall, new


class Scaling(NamedTuple):
    """Gradients as a base optimizer sees them: with spikes cut, and with entries of about 1."""

    spikes: Spikes  # in the l_1 norm
    unit: jax.Array  # the l_1 norm that the base sees as entries of 1
    largest: jax.Array  # the largest l_2 norm let through, for `diagnostics`

    def normalised(self, now: Round, entries: jax.Array) -> tuple[Tree, "Scaling"]:
        """The unit is the first norm, unless that is far off, since a base remembers its input."""
        cut, fall, spikes = self.spikes.cut(now.norm, now.memory)
        slack = like(jnp.maximum(spikes.gradients, 1), cut)
        unit = jnp.clip(self.unit, spikes.largest_norm / slack, spikes.largest_norm * slack)
        factor = computed_once(jnp.minimum(cut * ratio(entries, unit), jnp.finfo(cut.dtype).max))
        grads = jax.tree.map(lambda grad: like(factor, grad) * grad, now.grads)
        return grads, Scaling(spikes, unit, fall * self.largest)

    def after(self, norm: jax.Array, now: Round, fade: jax.Array) -> "Scaling":
        """`norm` is this gradient's l_2 norm, in that unit."""
        spikes = self.spikes if now.memory is None else self.spikes.discounted(1 - fade)
        return Scaling(spikes, self.unit, (1 - fade) * jnp.maximum(self.largest, norm * self.unit))
