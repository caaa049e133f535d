"""Optax's optimizers, each under cosine decay and under two kinds of averaging."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from benchmarks.quality.train import Recipe, cosine

Factory = Callable[[Any], optax.GradientTransformation]


def _keep_average(power: float) -> optax.GradientTransformation:
    # Written apart from the package, so that no change to it can move a peer's result.
    def update(updates: Any, state: Any, params: Any = None) -> Any:
        count, average = state
        weight = (power + 1) / (count + 1 + power)
        average = optax.incremental_update(optax.apply_updates(params, updates), average, weight)
        return updates, (count + 1, average)

    return optax.GradientTransformation(lambda params: (jnp.zeros(()), params), update)


def decayed_and_averaged(factory: Factory) -> dict[str, Recipe]:
    def averaged(power: float) -> Recipe:
        return Recipe(
            lambda rate, steps: optax.chain(factory(rate), _keep_average(power)),
            lambda state, params: state[-1][1],
        )

    return {
        "cosine": Recipe(lambda rate, steps: factory(cosine(rate, steps))),
        "average 2": averaged(2.0),  # ours
        "average 8": averaged(8.0),  # what DoG's authors advise
    }


def _schedule_free(rate: Any, steps: Any) -> optax.GradientTransformation:
    # `schedule_free_adamw` with the warm-up that its authors advise, for traced `steps`.
    def warmed_up(count: jax.Array) -> jax.Array:
        return rate * jnp.minimum(1.0, (count + 1) / (0.05 * steps))

    rms = optax.scale_by_rms(0.999, eps=1e-8, eps_in_sqrt=False, bias_correction=True)
    return contrib.schedule_free(
        optax.chain(rms, optax.scale_by_learning_rate(warmed_up)), warmed_up
    )


ADAM = decayed_and_averaged(optax.adam)

# name: (the rate that its authors or Optax advise, its forms)
PEERS: dict[str, tuple[float, dict[str, Recipe]]] = {
    "Prodigy": (1.0, decayed_and_averaged(contrib.prodigy)),
    "D-Adapt AdamW": (1.0, decayed_and_averaged(contrib.dadapt_adamw)),
    "Mechanic": (1.0, decayed_and_averaged(lambda rate: contrib.mechanize(optax.adam(rate)))),
    "DoG": (1.0, decayed_and_averaged(contrib.dog)),
    "COCOB": (1.0, decayed_and_averaged(contrib.cocob)),
    "Schedule-Free AdamW": (
        2.5e-3,
        {"own": Recipe(_schedule_free, contrib.schedule_free_eval_params)},
    ),
    "Adam at 1e-3": (1e-3, ADAM),
}
