"""Optax's optimizers, each in the forms that suit it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from optax import contrib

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


def _schedule_free_prodigy(momentum: float) -> Recipe:
    def build(rate: Any, steps: Any, decay: float) -> optax.GradientTransformation:
        base = _prodigy(rate, decay, betas=(momentum, 0.999))

        def update(grads: Any, state: Any, params: Any = None) -> Any:
            # Schedule-Free weighs its average by the squared rate, which here is Prodigy's.
            found = state.base_optimizer_state.estim_lr
            return contrib.schedule_free(base, found).update(grads, state, params)

        return optax.GradientTransformation(contrib.schedule_free(base, rate).init, update)

    return Recipe(build, contrib.schedule_free_eval_params)


def _usual_forms(factory: Factory) -> dict[str, Recipe]:
    return decayed(factory) | averaged(factory)


SCHEDULE_FREE = Recipe(_schedule_free, contrib.schedule_free_eval_params)
YARDSTICK = warmed_up_and_decayed(adamw) | averaged(adamw) | {"Schedule-Free": SCHEDULE_FREE}

# name: (the rate that its authors or Optax advise, its forms)
PEERS: dict[str, tuple[float, dict[str, Recipe]]] = {
    "Prodigy": (
        1.0,
        _usual_forms(_prodigy)
        | warmed_up_and_decayed(lambda rate, decay: _prodigy(rate, decay, safeguard_warmup=True)),
    ),
    "Schedule-Free Prodigy": (
        1.0,
        {"no momentum": _schedule_free_prodigy(0.0), "momentum": _schedule_free_prodigy(0.9)},
    ),
    "D-Adapt AdamW": (
        1.0,
        _usual_forms(
            lambda rate, decay: contrib.dadapt_adamw(
                rate, **decay_options(decay, "weight_decay_mask")
            )
        ),
    ),
    "Mechanic": (1.0, _usual_forms(lambda rate, decay: contrib.mechanize(adamw(rate, decay)))),
    # These two add their decay to the gradient, where AdamW's strength would cripple them.
    "DoG": (1.0, _usual_forms(lambda rate, _: contrib.dog(rate))),
    "COCOB": (1.0, _usual_forms(lambda rate, _: contrib.cocob(rate))),
    "Schedule-Free AdamW": (2.5e-3, {"own": SCHEDULE_FREE}),
    "Adam at 1e-3": (1e-3, _usual_forms(adamw)),
}
