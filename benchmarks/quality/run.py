"""Which runs one task needs: the rate search, the choice of form, the disturbed runs."""

import multiprocessing
import os
from collections.abc import Iterable
from pathlib import Path

import jax

from benchmarks.quality.entries import CONDITIONS, ENTRIES
from benchmarks.quality.results import Results, Setting
from benchmarks.quality.tasks import TASKS
from benchmarks.quality.train import train


def take_one_core(cores: "multiprocessing.Queue[int]") -> None:
    # These models are too small to gain from threads.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def _complete(results: Results, setting: Setting, seeds: range) -> Setting:
    missing = [seed for seed in seeds if seed not in results.runs.get(setting, {})]
    recipe = ENTRIES[setting.optimizer].forms[setting.form]
    condition = CONDITIONS[setting.condition]
    for seed in missing:
        losses = train(TASKS[setting.task], recipe, setting.rate, condition, seed)
        results.add(setting, seed, losses)
    if missing:
        print(*setting, f"test loss {results.mean(setting):.4g}", sep=" | ", flush=True)
    return setting


def _search_rates(results: Results, setting: Setting, seeds: range) -> None:
    """Tries seven rates half a decade apart, and more until the best is not at an edge."""
    low, high = -7, -1
    while True:
        rates = [float(f"{10 ** (half / 2):.3g}") for half in range(low, high + 1)]
        best = results.best_of([_complete(results, setting._replace(rate=r), seeds) for r in rates])
        if best.rate == rates[0]:
            low -= 1
        elif best.rate == rates[-1]:
            high += 1
        else:
            return


def run_task(task: str, optimizers: Iterable[str], seeds: range, file: Path) -> str:
    results = Results(file)
    for name in optimizers:
        entry = ENTRIES[name]
        for form in entry.forms:
            if entry.rate is None:
                _search_rates(results, Setting(task, name, form, 0.0), seeds)
            else:
                _complete(results, Setting(task, name, form, entry.rate), seeds)
        for condition in entry.conditions:
            _complete(results, results.best(task, name)._replace(condition=condition), seeds)
    jax.clear_caches()
    return task
