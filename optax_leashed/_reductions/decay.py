"""Weight decay for bettors, in the units of AdamW's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree, same_shapes
from optax_leashed._protocol import Feedback, as_part, reduction, required_params
from optax_leashed._protocol.states import figures

_RMS_OVER_MEAN = 1.25  # of a normal gradient's size


@leafwise
def _decayed(*leaves: jax.Array, share: jax.Array) -> jax.Array:
    grad, pull, norms, hint = leaves
    # A pull above 1 would feed on the sizes that it raises.
    return grad + jnp.clip(like(pull, grad), -1, 1) * (share * norms) * hint


def with_weight_decay(
    inner: optax.GradientTransformation,
    weight_decay: ArrayLike,
    *,
    mask: Any | Callable[[optax.Params], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adds `weight_decay` times the param to each gradient, in units of its typical size.

    The params then settle about where AdamW's would. Shrinking them directly would not do: the
    bettors would win back what was taken, and grow rich on that. It is a heuristic, unlike a
    penalty in the loss. It keeps no state, and `update` needs the params.

    Args:
        inner: A leash around `earned_betting`, whose `figures()` give the typical sizes.
        weight_decay: On the scale of `optax.adamw`'s. A param with no gradient yet does not decay.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.

    Examples:
        >>> tx = ol.with_weight_decay(ol.leash(ol.earned_betting(), steady=True), 1.0)
        >>> noisy = lambda t, w: w - 3.0 + jax.random.normal(jax.random.key(t))
        >>> print(f"{ol.play(tx, noisy, start=0.0, steps=2000).iterates[1000:].mean():.0f}")
        1
    """
    part, weight_decay = as_part(inner), check_range("weight_decay", weight_decay, at_least=0)

    def init(params: Tree) -> Any:
        state = part.init(params)
        known = figures(state)
        if part.needs_hints or "rounds" not in known or not same_shapes(known["hint"], params):
            raise ValueError(f"`inner` must be a leash around `earned_betting`, not `{part.name}`.")
        return state

    def step(state: Any, feedback: Feedback) -> tuple[Tree, Any]:
        run, params = figures(state), required_params(feedback)
        decay = optax.add_decayed_weights(_RMS_OVER_MEAN * like(weight_decay, run["rounds"]), mask)
        pulls = decay.update(optax.tree.zeros_like(params), decay.init(params), params)[0]
        trees = feedback.grads, pulls, run["norms"], run["hint"]
        return part.step(state, feedback.but(grads=_decayed(*trees, share=ratio(1, run["rounds"]))))

    gap = "`weight_decay` is a heuristic; a penalty in the loss would keep the proof"
    return reduction("with_weight_decay", part, init, step, bound=gap, commits=True)
