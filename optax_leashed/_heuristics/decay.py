"""Weight decay for `leashed_cocob`, in the units of AdamW's."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback, NoProof, reduction
from optax_leashed._reductions.steady import SteadyState

_RMS_OVER_MEAN = 1.25  # of a normal gradient's size


def decayed(
    steady_leash: optax.GradientTransformation, weight_decay: ArrayLike, mask: Any
) -> optax.GradientTransformationExtraArgs:
    """Adds weight_decay * param to each gradient, in units of that gradient's typical size.

    The params then settle about where AdamW's would. Shrinking them directly would not do: the
    bettor would win back what was taken, and grow rich on that. The state is the leash's own.
    """
    part = as_part(steady_leash)

    def step(state: SteadyState, feedback: Feedback) -> tuple[Tree, SteadyState]:
        bettor, params = state.inner.inner, feedback.params
        decay = optax.add_decayed_weights(_RMS_OVER_MEAN * like(weight_decay, bettor.alpha), mask)
        pulls = decay.update(optax.tree.zeros_like(params), decay.init(params), params)[0]
        share = ratio(1, bettor.rounds)

        def add(grad: jax.Array, pull: jax.Array, norms: jax.Array, hint: jax.Array) -> jax.Array:
            # A pull above 1 would feed on the sizes that it raises.
            return grad + jnp.clip(like(pull, grad), -1, 1) * (like(share, grad) * norms) * hint

        grads = jax.tree.map(add, feedback.grads, pulls, bettor.sizes(), bettor.hint)
        return part.step(state, feedback.but(grads=grads))

    gap = NoProof("`weight_decay` is a heuristic; a penalty in the loss would keep the proof")
    return reduction("weight_decay", part, part.init, step, bound=gap)
