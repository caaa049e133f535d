"""Gradients as a base optimizer sees them: with spikes cut, and with entries of about 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._networks.spikes import Spikes
from optax_leashed._networks.transformation import Round
from optax_leashed._numerics.compiler import settled
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree


class Scaling(NamedTuple):
    spikes: Spikes  # in the l_1 norm
    unit: jax.Array  # the l_1 norm that the base sees as entries of 1
    largest: jax.Array  # the largest l_2 norm let through, for `diagnostics`

    def normalised(self, now: Round, entries: jax.Array) -> tuple[Tree, "Scaling"]:
        """The unit is the first norm, unless that is far off, since a base remembers its input."""
        cut, fall, spikes = self.spikes.cut(now.norm, now.memory)
        slack = like(jnp.maximum(spikes.gradients, 1), cut)
        unit = jnp.clip(self.unit, spikes.largest_norm / slack, spikes.largest_norm * slack)
        factor = settled(jnp.minimum(cut * ratio(entries, unit), jnp.finfo(cut.dtype).max))
        grads = jax.tree.map(lambda grad: like(factor, grad) * grad, now.grads)
        return grads, Scaling(spikes, unit, fall * self.largest)

    def after(self, norm: jax.Array, now: Round, fade: jax.Array) -> "Scaling":
        """`norm` is this gradient's l_2 norm, in that unit."""
        spikes = self.spikes if now.memory is None else self.spikes.rescaled(1 - fade)
        return Scaling(spikes, self.unit, (1 - fade) * jnp.maximum(self.largest, norm * self.unit))
