"""This package's optimizers, and those for networks with one piece changed at a time."""

import math
from collections.abc import Callable
from typing import Any

import optax

import optax_leashed as ol
from benchmarks.quality.bases import BASES
from benchmarks.quality.recipe import Recipe, decay_options
from optax_leashed import _cocob, _tuned
from optax_leashed._heuristics.rms import rms_direction
from optax_leashed._heuristics.tuner import tuner

Forms = dict[str, Recipe]


def _at_average(from_decay: Callable[[float], optax.GradientTransformation]) -> Forms:
    return {"own": Recipe(lambda rate, steps, decay: from_decay(decay), ol.eval_params)}


def _leashed_adam(**options: float) -> Forms:
    return _at_average(lambda decay: ol.leashed_adam(**decay_options(decay), **options))


def _rebuilt(**constants: float) -> Forms:
    """`leashed_adam`, with constants that are no option of it."""
    defaults = {"initial_wealth": _tuned.INITIAL_WEALTH, "k": _tuned.K, "interpolation": _tuned.B1}

    def build(decay: float) -> optax.GradientTransformation:
        base = rms_direction(_tuned.B2, decay, decay_options(decay).get("mask"))
        return tuner(base, **defaults, **constants)

    return _at_average(build)


def _leashed_cocob(build: Callable[..., Any] = _cocob.assemble, **options: Any) -> Forms:
    return _at_average(lambda decay: build(**decay_options(decay), **options))


def _tuned_base(base: Callable[..., optax.GradientTransformation], **options: float) -> Forms:
    return _at_average(lambda _: ol.tune_scale(base(1.0), **options))


def _averaged_leashed(**options: float) -> Forms:
    return _at_average(lambda _: ol.with_averaging(ol.leashed(**options), power=8))


LEASHED_ADAM = _leashed_adam()
LEASHED_COCOB = _leashed_cocob(ol.leashed_cocob)
LEASHED = {"last iterate": Recipe(lambda *_: ol.leashed()), "average 8": _averaged_leashed()["own"]}

TUNED_BASES = {f"tune_scale({name})": _tuned_base(base.at_rate) for name, base in BASES.items()}
SHORT_LION = {"tune_scale(lion, k=0.001)": _tuned_base(optax.lion, k=0.001)}

ABLATIONS = {
    "initial wealth x 100": _leashed_adam(initial_wealth=_tuned.INITIAL_WEALTH * 100),
    "initial wealth / 100": _leashed_adam(initial_wealth=_tuned.INITIAL_WEALTH / 100),
    "k x 3": _leashed_adam(k=_tuned.K * 3),
    "k / 3": _leashed_adam(k=_tuned.K / 3),
    "no leash": _leashed_adam(k=1e12),
    "no truncation": _rebuilt(slack=math.inf),
    "no slack before truncation": _rebuilt(slack=1.0),
    "hint never forgets": _rebuilt(forgetting=0.0),
    "current bet, not the best": _rebuilt(fading=math.inf),
    "best bet never fades": _rebuilt(fading=0.0),
    "no pull to the average": _leashed_adam(b1=0.0),
    "no averaging": {"own": Recipe(_leashed_adam(b1=0.0)["own"].build)},
}

COCOB_WEALTHS = {
    "leashed_cocob, wealth x 10": _leashed_cocob(initial_wealth=_cocob.INITIAL_WEALTH * 10),
    "leashed_cocob, wealth / 10": _leashed_cocob(initial_wealth=_cocob.INITIAL_WEALTH / 10),
}

COCOB_ABLATIONS = {
    "all the wealth at once": _leashed_cocob(plan=_cocob.PLAN._replace(steps=1)),
    "the same wealth in every leaf": _leashed_cocob(plan=_cocob.PLAN._replace(least_share=1.0)),
    "no floor under the hints": _leashed_cocob(floor=0.0),
    "hints do not rise by themselves": _leashed_cocob(forgetting=_cocob.POWER),
    "equal weights": _leashed_cocob(power=0.0),
    "gradients at the iterate": _leashed_cocob(interpolation=0.0),
    "alpha and wealth / 100": _leashed_cocob(
        alpha=_cocob.ALPHA / 100, initial_wealth=_cocob.INITIAL_WEALTH / 100
    ),
    "spikes not cut": _leashed_cocob(slack=1e20),
}

LEASHED_SETTINGS = {
    "leashed, k=100": _averaged_leashed(),
    "leashed, k=1": _averaged_leashed(k=1.0),
    "leashed, initial wealth 0.01": _averaged_leashed(initial_wealth=0.01),
}
