"""The leash of `leashed_cocob`: a lean one, whose hints no spike can mislead for long."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.earned_betting import most_falls
from optax_leashed._learners.foreign import as_part
from optax_leashed._learners.ground import unwound
from optax_leashed._numerics.blocks import GLOBAL, LEAVES
from optax_leashed._numerics.compiler import settled
from optax_leashed._numerics.rounding import dither, dithered_add
from optax_leashed._numerics.scalars import larger, like, ratio
from optax_leashed._numerics.trees import Tree, count_if, counter
from optax_leashed._part import Bound, Facts, Feedback, Part, reduction
from optax_leashed._part.adapter import Learner
from optax_leashed._part.facts import UNKNOWN_FIRST_HINT
from optax_leashed._part.feedback import leaf_norms
from optax_leashed._part.proof import keeps_private_facts
from optax_leashed._reductions.lean_leash import LeanLeashState, lean_leash

_SPIKE = 4.0  # a norm this many times the largest so far is a spike
_LULL = 10.0  # one this many times smaller belongs to a lull
_PATIENCE = 4  # the hints fall once a lull is one in so many of the gradients
_FLOOR = 0.1  # of its leaf's root mean square gradient, the least that a hint may be
_RISE = 1 / 3  # hints rise at least like t to this power


class SteadyState(NamedTuple):
    largest_norm: jax.Array  # of the gradients that were let through
    threshold: jax.Array  # a norm above this is a spike
    cuts: jax.Array
    gradients: jax.Array  # how many were not 0
    lull: jax.Array  # how many of the last were all far under `largest_norm`
    lull_norm: jax.Array  # the largest of those
    inner: LeanLeashState

    def point(self) -> Tree:
        return self.inner.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"truncated_steps": self.cuts}


@keeps_private_facts
def _theorem(facts: Facts, r: jax.Array, inner: Bound, *, k: ArrayLike) -> jax.Array:
    """A cut costs at most H (|w| + r), and so does the truncation that follows a lull.

    The hints are witnessed, or else `facts.hint` limits them: it covers every coordinate, and
    `online_to_batch` raises it at least as fast as they grow.
    """
    seen = (facts._at_truncation or {}) | {"first_hint": UNKNOWN_FIRST_HINT}
    cuts = facts._witnessed["cuts"] if facts._witnessed else most_falls(facts.steps)
    price = cuts * facts.hint * (seen.get("reach", k * jnp.sqrt(facts.steps)) + r)
    return inner(facts.but(_at_truncation=seen), r) + price


def _cut(state: SteadyState, norm: jax.Array) -> tuple[jax.Array, jax.Array, SteadyState]:
    """The factor on this gradient, and that on the hints.

    A long lull shows the gradients that set the hints to have been spikes. The bettor is
    scale-free, so to lower its hints then is to have cut those, and moves no bet.
    """
    gradients = count_if(norm > 0, state.gradients)
    may_cut = like(state.cuts, norm) + 1 <= most_falls(like(gradients, norm))

    is_low = norm < state.largest_norm / _LULL
    lull = jnp.where(is_low, count_if(norm > 0, state.lull), 0)
    lull_norm = jnp.where(is_low, jnp.maximum(state.lull_norm, norm), 0)
    is_long = lull > (gradients - 1) // _PATIENCE
    # Gradients that are still falling fast belong to a run that converges, and needs no help.
    falls = may_cut & is_long & (norm > lull_norm / _SPIKE)
    largest = jnp.where(falls, lull_norm, state.largest_norm)
    threshold = jnp.where(falls, _SPIKE * lull_norm, state.threshold)

    is_spike = may_cut & (threshold > 0) & (norm > threshold)
    new = state._replace(
        largest_norm=jnp.where(is_spike, largest, jnp.maximum(largest, norm)),
        # It doubles so that gradients which are merely heavy-tailed soon pass.
        threshold=jnp.where(is_spike, 2 * threshold, jnp.maximum(threshold, _SPIKE * norm)),
        cuts=count_if(is_spike | falls, state.cuts),
        gradients=gradients,
        lull=jnp.where(is_long, 0, lull),
        lull_norm=jnp.where(is_long, 0, lull_norm),
    )
    fall = jnp.where(falls, ratio(largest, state.largest_norm), 1)
    return jnp.where(is_spike, ratio(largest, norm), 1), fall, new


def steady_leash(bettor: Part, k: ArrayLike) -> Learner:
    """For `earned_betting`, under an `online_to_batch` whose power is 1."""
    part = as_part(lean_leash(bettor, k, 0.5, takes_hints=True))

    def init(params: Tree) -> SteadyState:
        largest, threshold, lull_norm = (GLOBAL.zeros(params) for _ in range(3))
        counts = counter(), counter(), counter()
        return SteadyState(largest, threshold, *counts, lull_norm, part.init(params))

    def step(state: SteadyState, feedback: Feedback) -> tuple[Tree, SteadyState]:
        grads, axes, held = feedback.grads, feedback.axes, state.inner
        norms, sizes = leaf_norms(feedback), LEAVES.size(grads, axes)
        factor, fall, new = _cut(state, GLOBAL.norm(norms))
        floors = _FLOOR * factor * ratio(norms, jnp.sqrt(sizes))
        rate = _RISE / (like(held.steps, norms) + 1)
        scalars = factor, fall, rate, dither(held.steps), floors
        factor, fall, rate, shift, floors = settled(scalars)

        def least_hint(hint: jax.Array, floor: jax.Array) -> jax.Array:
            return larger(floor, dithered_add(hint, like(rate, hint) * hint, shift))

        hints = GLOBAL.scale(fall, held.inner.hint)
        least = jax.tree.map(least_hint, hints, LEAVES.spread(floors, grads))
        cut = feedback.but(
            grads=GLOBAL.scale(factor, grads),
            hint=hints,
            next_hint=least,
            _scale=state.largest_norm,
            _entries=jnp.where(norms > 0, sizes, 0).sum(),
        )
        increment, inner = part.step(held, cut)
        return unwound(increment, held.point(), feedback), new._replace(inner=inner)

    return reduction("steady", part, init, step, bound=Partial(_theorem, k=k))
