"""Everything that the benchmark runs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import optax

import optax_leashed as ol
from benchmarks.quality import peers
from benchmarks.quality.early import with_early_scores
from benchmarks.quality.recipe import Recipe, decay_options
from benchmarks.quality.suite import START, YARDSTICK, Entry, Suite
from benchmarks.quality.tasks import CHANGING, PRETRAINED, SMALL, TASKS
from benchmarks.report import RESULTS

# For the questions that need not be put to every task.
STUDIED = ("least-squares", "softmax", "mlp-deep", "mlp-raw", "cnn", "autoencoder", "transformer")
FADING, MEMORIES = ("leashed_cocob", "leashed_adam", "leashed_soap"), (100, 300, 900)
BASES = {"SGD": partial(optax.sgd, momentum=0.9), "Lion": optax.lion, "Muon": optax.contrib.muon}


def ours(build: Callable[..., optax.GradientTransformation], **options: Any) -> Entry:
    """`build` takes `weight_decay` and its `mask`."""
    recipe = Recipe(lambda rate, steps, decay: build(**decay_options(decay)), ol.eval_params)
    return Entry({"own": recipe}, is_ours=True, **options)


def unearned(**options: Any) -> optax.GradientTransformation:
    """`leashed_adam`, with its step at the leash from the second on."""
    tx = ol.leashed_adam(**options)

    def update(grads: Any, state: Any, params: Any, **extra: Any) -> Any:
        state = optax.tree.set(state, relative_step=1e9 * optax.tree.get(state, "relative_step"))
        return tx.update(grads, state, params, **extra)

    return optax.GradientTransformationExtraArgs(tx.init, update)


_LEASHED = {
    "last iterate": Recipe(lambda *_: ol.leashed()),
    "average 8": Recipe(lambda *_: ol.with_averaging(ol.leashed(), power=8), ol.eval_params),
}

ENTRIES = {
    YARDSTICK: Entry(peers.YARDSTICK, rate=None, is_unsealed=True),
    START: Entry(
        {"own": Recipe(lambda *_: optax.set_to_zero())}, only=PRETRAINED, is_unsealed=True
    ),
    "leashed_cocob": ours(ol.leashed_cocob, spiked=STUDIED, is_unsealed=True),
    "leashed_adam": ours(ol.leashed_adam, spiked=STUDIED, is_unsealed=True),
    "leashed_soap": Entry(
        with_early_scores(ol.leashed_soap), is_ours=True, spiked=STUDIED, is_unsealed=True
    ),
    "leashed_adam, unearned": ours(unearned, only=PRETRAINED),
    **{
        f"{name}, memory {memory}": ours(
            partial(getattr(ol, name), memory=memory), only=CHANGING, is_unsealed=memory == 300
        )
        for name in FADING
        for memory in MEMORIES
    },
    "leashed": Entry(_LEASHED, is_ours=True, only=STUDIED, spiked=STUDIED),
    "Prodigy": Entry(peers.PRODIGY, spiked=STUDIED, is_unsealed=True),
    "ScheduleFree+": Entry(peers.SCHEDULE_FREE_PLUS, spiked=STUDIED, is_unsealed=True),
    "COCOB": Entry(peers.COCOB, only=SMALL, spiked=STUDIED),
    "Adam at 1e-3": Entry(peers.ADAM, rate=1e-3, only=SMALL, spiked=STUDIED),
    "tuned Muon": Entry(peers.MUON, rate=None, tuning_seeds=1, is_unsealed=True),
    "tuned SOAP": Entry(peers.SOAP, rate=None, only=SMALL, tuning_seeds=1),
    "tuned SGD": Entry(peers.forms(lambda rate, _: BASES["SGD"](rate)), None, only=STUDIED),
    "tuned Lion": Entry(peers.forms(lambda rate, _: optax.lion(rate)), None, only=STUDIED),
    **{
        f"tune_scale({name})": ours(lambda base=base, **_: ol.tune_scale(base(1.0)), only=STUDIED)
        for name, base in BASES.items()
    },
}


def quality_suite(file: Path = RESULTS / "quality.csv") -> Suite:
    return Suite(TASKS, ENTRIES, file)
