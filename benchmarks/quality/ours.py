"""This package's optimizers, and those for networks with one piece changed at a time."""

import math
from collections.abc import Callable
from typing import Any

import optax

import optax_leashed as ol
from benchmarks.quality.bases import BASES
from benchmarks.quality.recipe import Recipe, decay_options
from optax_leashed import _cocob, _tuned
from optax_leashed._heuristics.momentum import Finish
from optax_leashed._heuristics.rms import rms_direction
from optax_leashed._heuristics.tuner import RULE, tuner

Forms = dict[str, Recipe]


def _at_average(from_decay: Callable[[float], optax.GradientTransformation]) -> Forms:
    return {"own": Recipe(lambda rate, steps, decay: from_decay(decay), ol.eval_params)}


def _leashed_adam(**options: Any) -> Forms:
    return _at_average(lambda decay: ol.leashed_adam(**decay_options(decay), **options))


def _rebuilt(**constants: Any) -> Forms:
    """`leashed_adam`, with constants that are no option of it."""
    defaults = {"initial_wealth": _tuned.INITIAL_WEALTH, "k": _tuned.K, "interpolation": _tuned.B1}

    def build(decay: float) -> optax.GradientTransformation:
        finish = Finish(True, decay, decay_options(decay).get("mask"))
        base, rule = rms_direction(_tuned.B2), RULE._replace(**constants)
        return tuner(base, **defaults, finish=finish, measures_stride=False, rule=rule)

    return _at_average(build)


def _told_its_length(rate: Any, steps: Any, decay: float) -> optax.GradientTransformation:
    return ol.leashed_adam(**decay_options(decay), total_steps=steps)


def _leashed_cocob(build: Callable[..., Any] = _cocob.assemble, **options: Any) -> Forms:
    return _at_average(lambda decay: build(**decay_options(decay), **options))


def _tuned_base(base: Callable[..., optax.GradientTransformation]) -> Forms:
    return _at_average(lambda _: ol.tune_scale(base(1.0)))


def _averaged_leashed(**options: float) -> Forms:
    return _at_average(lambda _: ol.with_averaging(ol.leashed(**options), power=8))


LEASHED_ADAM = _leashed_adam()
LEASHED_COCOB = _leashed_cocob(ol.leashed_cocob)
LEASHED = {"last iterate": Recipe(lambda *_: ol.leashed()), "average 8": _averaged_leashed()["own"]}

TUNED_BASES = {f"tune_scale({name})": _tuned_base(base.at_rate) for name, base in BASES.items()}

# These run on every task.
ADAM_SETTINGS = {
    "k x 3": _leashed_adam(k=_tuned.K * 3),
    "k / 3": _leashed_adam(k=_tuned.K / 3),
    "momentum=False, b1=0.8": _leashed_adam(momentum=False, b1=0.8),
    "total_steps, scored at the params": {"own": Recipe(_told_its_length)},
}

ABLATIONS = {
    "initial wealth x 100": _leashed_adam(initial_wealth=_tuned.INITIAL_WEALTH * 100),
    "no bettor: the step is the leash": _rebuilt(is_betting=False),
    "the bettor does not hurry": _rebuilt(hurry=1.0),
    "the best bet ignores growth": _rebuilt(following=0.0),
    "the leash starts open": _leashed_adam(k=1e6),
    "the leash never closes": _rebuilt(wander=1e6),
    "the leash closes at half the length": _rebuilt(wander=RULE.wander / 2),
    "the average never forgets": _rebuilt(lag_threshold=math.inf),
    "the best bet outlives the average": _rebuilt(bet_forgetting=0.0),
    "the unit never settles": _rebuilt(settling=math.inf),
    "no brake": _rebuilt(hardest_brake=1.0),
    "no truncation": _rebuilt(slack=math.inf),
    "no pull to the average": _leashed_adam(b1=0.0),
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
