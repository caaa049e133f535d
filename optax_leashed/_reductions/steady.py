"""The hints of `leash(steady=True)`, which no spike can mislead for long."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._networks.spikes import Spikes
from optax_leashed._numerics.blocks import GLOBAL, LEAVES
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol import Facts, Feedback
from optax_leashed._protocol.feedback import norms_by_leaf

_FLOOR = 0.1  # of its leaf's root mean square gradient, the least that a hint may be
_RISE = 1 / 3  # hints rise at least like t to this power


class SteadyState(NamedTuple):
    spikes: Spikes
    inner: Any  # that of the lean leash

    def point(self) -> Tree:
        return self.inner.point()

    def figures(self) -> dict[str, jax.Array]:
        return {"cuts": self.spikes.cuts, "removed": self.spikes.removed}

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"truncated_steps": self.spikes.cuts}


@leafwise
def _hints(hint: jax.Array, floor: jax.Array, *, fall: Any, rise: Any) -> tuple[jax.Array, ...]:
    """A bettor is scale-free, so hints that fall move no bet."""
    return fall * hint, jnp.maximum(floor, rise * hint)


def steadied(state: SteadyState, feedback: Feedback) -> tuple[Feedback, Tree, Tree, SteadyState]:
    """The feedback with any spike cut, this round's hints, the least next ones, and the state."""
    norms, steps, grads = norms_by_leaf(feedback), state.inner.steps, feedback.grads
    factor, fall, spikes = state.spikes.cut(GLOBAL.norm(norms), feedback.memory)
    floors = _FLOOR * factor * ratio(norms, jnp.sqrt(LEAVES.size(grads, feedback.axes)))
    t = feedback.age(like(steps, fall) + 1)
    rise = fall * dithered_add(jnp.ones_like(fall), _RISE / t, dither(steps))
    last, least = _hints(state.inner.hints(), LEAVES.spread(floors, grads), fall=fall, rise=rise)
    cut = feedback.but(grads=GLOBAL.scale(factor, grads), leaf_norms=factor * norms)
    return cut, last, least, feedback.commit(state, spikes=spikes)


def largest_hint(facts: Facts) -> jax.Array:
    """A limit on these hints, given one on every coordinate's gradients."""
    if facts.measured:  # a ledger knows each coordinate's own gradients, which limit nothing
        return jnp.full_like(facts.hint, jnp.inf)
    outrun = jnp.maximum(_RISE - facts.exact.get("growth", 0), 0)
    return facts.hint * (math.e * jnp.maximum(facts.steps, 1)) ** outrun
