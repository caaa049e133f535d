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
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Bound, Facts, Feedback, Part, reduction
from optax_leashed._part.adapter import Learner
from optax_leashed._part.facts import UNKNOWN_FIRST_HINT
from optax_leashed._part.feedback import leaf_norms
from optax_leashed._part.proof import keeps_private_facts
from optax_leashed._reductions.lean_leash import LeanLeashState, lean_leash
from optax_leashed._reductions.spikes import Spikes

_FLOOR = 0.1  # of its leaf's root mean square gradient, the least that a hint may be
_RISE = 1 / 3  # hints rise at least like t to this power


class SteadyState(NamedTuple):
    spikes: Spikes
    inner: LeanLeashState

    def point(self) -> Tree:
        return self.inner.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"truncated_steps": self.spikes.cuts}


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


def steady_leash(bettor: Part, k: ArrayLike) -> Learner:
    """For `earned_betting`, under an `online_to_batch` whose power is 1."""
    part = as_part(lean_leash(bettor, k, 0.5, takes_hints=True))

    def init(params: Tree) -> SteadyState:
        return SteadyState(Spikes.first(params), part.init(params))

    def step(state: SteadyState, feedback: Feedback) -> tuple[Tree, SteadyState]:
        grads, axes, held = feedback.grads, feedback.axes, state.inner
        norms, sizes = leaf_norms(feedback), LEAVES.size(grads, axes)
        # The bettor is scale-free, so hints that fall move no bet.
        factor, fall, spikes = state.spikes.cut(GLOBAL.norm(norms))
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
            _scale=state.spikes.largest_norm,
            _entries=jnp.where(norms > 0, sizes, 0).sum(),
        )
        increment, inner = part.step(held, cut)
        return unwound(increment, held.point(), feedback), SteadyState(spikes, inner)

    return reduction("steady", part, init, step, bound=Partial(_theorem, k=k))
