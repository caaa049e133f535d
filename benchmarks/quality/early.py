"""Scores a run part of the way through. With no schedule, that is the result of a shorter run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import optax_leashed as ol
from benchmarks.quality.recipe import Recipe, decay_options

SHARES = {f"{share:.0%}": share for share in (0.4, 0.5, 0.6, 0.8)}


def with_early_scores(factory: Callable[..., optax.GradientTransformation]) -> dict[str, Recipe]:
    """The form "own", and one for each of `SHARES`, all from one run."""

    def build(rate: Any, steps: int, decay: float) -> optax.GradientTransformationExtraArgs:
        tx = factory(**decay_options(decay))

        def init(params: Any) -> Any:
            return tx.init(params), jnp.zeros((), int), dict.fromkeys(SHARES, params)

        def update(grads: Any, state: Any, params: Any, **extra: Any) -> Any:
            inner, done, kept = state
            ends = {form: done == round(share * steps) for form, share in SHARES.items()}

            def keep() -> Any:
                now = ol.eval_params(inner, params)
                return {form: optax.tree.where(ends[form], now, kept[form]) for form in kept}

            new = jax.lax.cond(jnp.array(list(ends.values())).any(), keep, lambda: kept)
            updates, inner = tx.update(grads, inner, params, **extra)
            return updates, (inner, done + 1, new)

        return optax.GradientTransformationExtraArgs(init, update)

    return {"own": Recipe(build, lambda state, params: ol.eval_params(state[0], params))} | {
        form: Recipe(build, lambda state, _, form=form: state[2][form], is_early=True)
        for form in SHARES
    }
