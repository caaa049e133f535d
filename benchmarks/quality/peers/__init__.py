"""Other optimizers, each in the forms that suit it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import optax
from optax import contrib

from benchmarks.quality.peers.schedule_free_plus import schedule_free_plus
from benchmarks.quality.peers.soap import scale_by_soap
from benchmarks.quality.recipe import Recipe, cosine, decay_options

# From a rate or a schedule, and a weight decay.
Factory = Callable[[Any, float], optax.GradientTransformation]
WARM_UP = 0.05
_POWERS = (2, 8)  # ours, and what DoG's authors advise


def _warmed_up(rate: Any, steps: Any) -> optax.Schedule:
    return lambda count: rate * jnp.minimum(1.0, (count + 1) / (WARM_UP * steps))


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


def averaged(factory: Factory) -> dict[str, Recipe]:
    def build(rate: Any, steps: Any, decay: float) -> optax.GradientTransformation:
        return optax.chain(factory(rate, decay), _keep_averages())

    return {
        f"average {power}": Recipe(build, lambda state, _, power=power: state[-1][1][power])
        for power in _POWERS
    }


def decayed(factory: Factory) -> dict[str, Recipe]:
    return {"cosine": Recipe(lambda rate, steps, decay: factory(cosine(rate, steps), decay))}


def warmed_up_and_decayed(factory: Factory) -> dict[str, Recipe]:
    def build(rate: Any, steps: Any, decay: float) -> optax.GradientTransformation:
        rising, falling = _warmed_up(rate, steps), cosine(rate, (1 - WARM_UP) * steps)
        return factory(optax.join_schedules([rising, falling], [WARM_UP * steps]), decay)

    return {"warm-up, cosine": Recipe(build)}


def adamw(rate: Any, decay: float, b2: float = 0.999) -> optax.GradientTransformation:
    return optax.adamw(rate, b2=b2, **decay_options(decay)) if decay else optax.adam(rate, b2=b2)


def _prodigy(rate: Any, decay: float, **options: Any) -> optax.GradientTransformation:
    return contrib.prodigy(rate, **decay_options(decay, "weight_decay_mask"), **options)


def _schedule_free(rate: Any, steps: Any, decay: float) -> optax.GradientTransformation:
    # `schedule_free_adamw` with the warm-up that its authors advise, for traced `steps`.
    base = optax.chain(
        optax.scale_by_rms(0.999, eps=1e-8, eps_in_sqrt=False, bias_correction=True),
        optax.add_decayed_weights(**decay_options(decay)) if decay else optax.identity(),
        optax.scale_by_learning_rate(_warmed_up(rate, steps)),
    )
    return contrib.schedule_free(base, _warmed_up(rate, steps))


def _plus(decay: float, warms_up: bool = False) -> Recipe:
    """Its decay is of another kind than the task's, and holds its step down."""

    def build(rate: Any, steps: Any, _: float) -> optax.GradientTransformation:
        options = decay_options(decay)
        if warms_up:
            options |= {"warm_up": _warmed_up(rate, steps), "size_decay": 0.9, "power": 1}
            options |= {"unaveraged_steps": 2 * WARM_UP * steps, "annealing_steps": steps}
        return schedule_free_plus(**options)

    return Recipe(build, lambda state, _: state.average)


def _cocob(rate: Any, decay: float) -> optax.GradientTransformation:
    # It would add the decay to the gradient, where AdamW's strength would cripple it.
    return contrib.cocob(rate)


def _muon(rate: Any, decay: float) -> optax.GradientTransformation:
    return contrib.muon(rate, weight_decay=decay)


def _soap(rate: Any, decay: float) -> optax.GradientTransformation:
    shrink = optax.add_decayed_weights(**decay_options(decay))
    return optax.chain(scale_by_soap(), shrink, optax.scale_by_learning_rate(rate))


def tunable(factory: Factory) -> dict[str, Recipe]:
    return warmed_up_and_decayed(factory) | averaged(factory)


SCHEDULE_FREE = Recipe(_schedule_free, contrib.schedule_free_eval_params)
YARDSTICK = tunable(adamw) | {"Schedule-Free": SCHEDULE_FREE}
MUON, SOAP = tunable(_muon), tunable(_soap)
ADAM = decayed(adamw) | averaged(adamw)
PRODIGY = decayed(_prodigy) | averaged(_prodigy)
PRODIGY |= warmed_up_and_decayed(partial(_prodigy, safeguard_warmup=True))
COCOB = decayed(_cocob) | averaged(_cocob)
SCHEDULE_FREE_PLUS = {"defaults": _plus(0), "decay": _plus(20), "warm-up": _plus(5, True)}
