"""This package's optimizers, and `leashed_adam` with one piece changed at a time."""

import math
from collections.abc import Callable

import optax

import optax_leashed as ol
from benchmarks.quality.train import Recipe
from optax_leashed import _tuned
from optax_leashed._heuristics.rms import rms_direction
from optax_leashed._heuristics.tuner import tuner


def _recipe(tx: optax.GradientTransformation) -> dict[str, Recipe]:
    return {"own": Recipe(lambda rate, steps: tx, ol.eval_params)}


def _rebuilt(**constants: float) -> dict[str, Recipe]:
    """`leashed_adam`, with constants that are no option of it."""
    base = rms_direction(_tuned.B2, 0.0, None)
    defaults = {"initial_wealth": _tuned.INITIAL_WEALTH, "k": _tuned.K, "interpolation": _tuned.B1}
    return _recipe(tuner(base, **defaults, **constants))


def _last_or_averaged(build: Callable[[], optax.GradientTransformation]) -> dict[str, Recipe]:
    averaging = ol.with_averaging(build(), power=8)
    return {
        "last iterate": Recipe(lambda rate, steps: build()),
        "average 8": Recipe(lambda rate, steps: averaging, ol.eval_params),
    }


LEASHED_ADAM = _recipe(ol.leashed_adam())
LEASHED = _last_or_averaged(ol.leashed)

TUNED_BASES = {
    "tune_scale(sgd, momentum 0.9)": _recipe(ol.tune_scale(optax.sgd(1.0, 0.9))),
    "tune_scale(adam)": _recipe(ol.tune_scale(optax.adam(1.0))),
    "tune_scale(lion)": _recipe(ol.tune_scale(optax.lion(1.0))),
    "tune_scale(lion, k=0.001)": _recipe(ol.tune_scale(optax.lion(1.0), k=0.001)),
    "tune_scale(muon)": _recipe(ol.tune_scale(optax.contrib.muon(1.0))),
}

ABLATIONS = {
    "initial wealth x 100": _recipe(ol.leashed_adam(initial_wealth=_tuned.INITIAL_WEALTH * 100)),
    "initial wealth / 100": _recipe(ol.leashed_adam(initial_wealth=_tuned.INITIAL_WEALTH / 100)),
    "k x 3": _recipe(ol.leashed_adam(k=_tuned.K * 3)),
    "k / 3": _recipe(ol.leashed_adam(k=_tuned.K / 3)),
    "no leash": _recipe(ol.leashed_adam(k=1e12)),
    "no truncation": _rebuilt(slack=math.inf),
    "no slack before truncation": _rebuilt(slack=1.0),
    "hint never forgets": _rebuilt(forgetting=0.0),
    "current bet, not the best": _rebuilt(fading=math.inf),
    "best bet never fades": _rebuilt(fading=0.0),
    "no pull to the average": _recipe(ol.leashed_adam(b1=0.0)),
    "no averaging": {"own": Recipe(lambda rate, steps: ol.leashed_adam(b1=0.0))},
}

LEASHED_SETTINGS = {
    "leashed, k=100": _recipe(ol.with_averaging(ol.leashed(), power=8)),
    "leashed, k=1": _recipe(ol.with_averaging(ol.leashed(k=1.0), power=8)),
    "leashed, initial wealth 0.01": _recipe(
        ol.with_averaging(ol.leashed(initial_wealth=0.01), power=8)
    ),
}
