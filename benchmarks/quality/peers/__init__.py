"""Other optimizers, each in the forms that suit it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import optax
from optax import contrib

from benchmarks.quality.peers.schedule_free_plus import schedule_free_plus
from benchmarks.quality.peers.soap import scale_by_soap
from benchmarks.quality.recipe import Recipe, decay_options, matrices

# From a schedule and a weight decay.
Factory = Callable[[optax.Schedule, float], optax.GradientTransformation]
WARM_UP = 0.05
_POWERS = (2, 8)  # ours, and what DoG's authors advise
COSINE, WARMED_UP = "cosine", "warm-up, cosine"


def _schedule(rate: Any, steps: int, warm_up: Any = WARM_UP, fall: Any = 0.0) -> optax.Schedule:
    """It rises for a share of the run, and then falls by a share of the rate, along a cosine."""

    def schedule(count: Any) -> Any:
        progress = jnp.maximum(count / steps - warm_up, 0) / (1 - warm_up)
        risen = jnp.minimum(1.0, (count + 1) / (warm_up * steps))
        return rate * risen * (1 - fall * jnp.sin(jnp.pi * progress / 2) ** 2)

    return schedule


def _keep_averages() -> optax.GradientTransformation:
    # Written apart from the package, so that no change to it can move a peer's result.
    def update(updates: Any, state: Any, params: Any = None) -> Any:
        count, averages = state
        moved = optax.apply_updates(params, updates)
        return updates, (
            count + 1,
            {
                power: optax.incremental_update(moved, average, (power + 1) / (count + 1 + power))
                for power, average in averages.items()
            },
        )

    return optax.GradientTransformation(
        lambda params: (jnp.zeros(()), dict.fromkeys(_POWERS, params)), update
    )


def forms(factory: Factory, decayed: str = WARMED_UP, averaged: bool = True) -> dict[str, Recipe]:
    """At a decaying rate, and at a constant one under each average."""

    def build(rate: Any, steps: int, decay: float, *shape: Any) -> optax.GradientTransformation:
        tx = factory(_schedule(rate, steps, *shape), decay)
        return optax.chain(tx, _keep_averages()) if averaged else tx

    return {decayed: Recipe(build, options=(WARM_UP * (decayed == WARMED_UP), 1.0))} | {
        f"average {power}": Recipe(build, lambda state, _, p=power: state[-1][1][p], (0.0, 0.0))
        for power in _POWERS * averaged
    }


def adamw(rate: Any, decay: float, b2: float = 0.999) -> optax.GradientTransformation:
    return optax.adamw(rate, b2=b2, **decay_options(decay)) if decay else optax.adam(rate, b2=b2)


def _prodigy(rate: Any, decay: float, **options: Any) -> optax.GradientTransformation:
    return contrib.prodigy(rate, **decay_options(decay, "weight_decay_mask"), **options)


def _schedule_free(rate: Any, steps: int, decay: float) -> optax.GradientTransformation:
    # `schedule_free_adamw`, with the warm-up that its authors advise and a mask on the decay.
    base = optax.chain(
        optax.scale_by_rms(0.999, eps=1e-8, eps_in_sqrt=False, bias_correction=True),
        optax.add_decayed_weights(**decay_options(decay)),
        optax.scale_by_learning_rate(_schedule(rate, steps)),
    )
    return contrib.schedule_free(base, _schedule(rate, steps))


def _plus(rate: Any, steps: int, _: float, decay: Any, warms_up: Any) -> Any:
    """Its decay is of another kind than the task's, and holds its step down."""
    return schedule_free_plus(
        _schedule(rate, steps, warms_up * WARM_UP),
        weight_decay=decay,
        mask=matrices,
        size_decay=warms_up * 0.9,
        power=warms_up,
        unaveraged_steps=warms_up * 2 * WARM_UP * steps,
        annealing_steps=jnp.where(warms_up, steps, math.inf),
    )


def _cocob(rate: Any, decay: float) -> optax.GradientTransformation:
    # It would add the decay to the gradient, where AdamW's strength would cripple it.
    return contrib.cocob(rate)


def _muon(rate: Any, decay: float) -> optax.GradientTransformation:
    return contrib.muon(rate, weight_decay=decay)


def _soap(rate: Any, decay: float) -> optax.GradientTransformation:
    shrink = optax.add_decayed_weights(**decay_options(decay))
    return optax.chain(scale_by_soap(), shrink, optax.scale_by_learning_rate(rate))


SCHEDULE_FREE = Recipe(_schedule_free, contrib.schedule_free_eval_params)
YARDSTICK = forms(adamw) | {"Schedule-Free": SCHEDULE_FREE}
MUON, SOAP, ADAM, COCOB = forms(_muon), forms(_soap), forms(adamw, COSINE), forms(_cocob, COSINE)
PRODIGY = forms(_prodigy, COSINE) | forms(partial(_prodigy, safeguard_warmup=True), averaged=False)
SCHEDULE_FREE_PLUS = {
    form: Recipe(_plus, lambda state, _: state.average, options)
    for form, options in {
        "defaults": (0.0, 0.0),
        "decay": (20.0, 0.0),
        "warm-up": (5.0, 1.0),
    }.items()
}
