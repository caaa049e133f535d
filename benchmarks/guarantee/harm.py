"""Tuned Adam and `leashed_adam` under `with_guarantee`, beside their runs without it."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import optax_leashed as ol
from benchmarks import large
from benchmarks.quality import entries, scores, tasks
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.results import Setting
from benchmarks.quality.scores import Match
from benchmarks.quality.suite import YARDSTICK, Entry, NotRunError, Suite
from benchmarks.quality.tables import number
from benchmarks.quality.workers import run_command
from benchmarks.report import RESULTS, made_by, publish, table

BASES, PREFIX, LONGER = (YARDSTICK, "leashed_adam"), "guaranteed ", " x10"
# Once a model has memorised its data, rounding alone moves a seed's test loss by 10%.
_LONG_SEEDS = {"softmax": 2, "mlp-wide": 2, "gpt": 2, "memorise": 16}
LONG = {
    name + LONGER: dataclasses.replace(task, steps=10 * task.steps, seeds=_LONG_SEEDS[name])
    for name, task in tasks.TASKS.items()
    if name in _LONG_SEEDS
}
GROUPS = tasks.GROUPS | {"larger": list(large.TASKS), "ten times as long": list(LONG)}
# Without noise, a change in the last bit moves a loss by tens of percent, and so does another CPU.
RUN_AGAIN = [*LONG, *GROUPS["without noise"]]
_ALL = tasks.TASKS | large.TASKS | LONG
TASKS = {name: _ALL[name] for group in GROUPS.values() for name in group}


@functools.cache
def _guaranteed(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: ol.with_guarantee(build(*arguments))


def guaranteed(recipe: Recipe) -> Recipe:
    def scored(state: Any, params: Any) -> Any:
        return recipe.scored(state if recipe.scored is ol.eval_params else state.inner.base, params)

    return recipe._replace(build=_guaranteed(recipe.build), scored=scored)


@functools.cache
def _home(is_large: bool) -> Suite:
    return large.large_suite() if is_large else entries.quality_suite()


def _tuned(task: str, base: str) -> tuple[Suite, Setting]:
    """The suite that tuned this base, and its choice. A longer run keeps the shorter one's."""
    home = _home(task in large.TASKS)
    name = base if base in home.entries else "tuned AdamW"
    return home, home.best(task.removesuffix(LONGER), name)


class Pairs(Suite):
    """Each base is run as it was tuned. As a rule, its runs alone are that suite's saved ones."""

    def runs_on(self, task: str, name: str) -> bool:
        return name.startswith(PREFIX) or task in RUN_AGAIN

    def best(self, task: str, name: str) -> Setting:
        return _tuned(task, name.removeprefix(PREFIX))[1]._replace(task=task, optimizer=name)

    def forms(self, setting: Setting) -> dict[str, Recipe]:
        home, tuned = _tuned(setting.task, setting.optimizer.removeprefix(PREFIX))
        recipe = home.entries[tuned.optimizer].forms[setting.form]
        return {setting.form: guaranteed(recipe) if setting.optimizer not in BASES else recipe}

    def version(self, name: str) -> str:
        return made_by(name != YARDSTICK)

    def match(self, task: str, base: str, condition: str = "plain") -> Match:
        home, alone = (self, self.best(task, base)) if task in RUN_AGAIN else _tuned(task, base)
        pairs = (self, self.best(task, PREFIX + base)), (home, alone)
        losses = [suite.losses(x._replace(condition=condition), "test") for suite, x in pairs]
        return Match(task, *losses, self.tasks[task].in_decades)


def pairs(file: Path = RESULTS / "guarantee.csv") -> Pairs:
    chosen = {
        prefix + base: Entry({}, is_ours=base != YARDSTICK, spiked=entries.ENTRIES[base].spiked)
        for base in BASES
        for prefix in (PREFIX, "")
    }
    return Pairs(TASKS, chosen, file)


def summary(suite: Pairs) -> str:
    def cell(matches: list[Match]) -> str:
        worst = max(matches, key=lambda match: match.ratio)
        return f"{number(scores.mean(matches), 3)}; {number(worst.ratio, 3)} ({worst.task})"

    rows = [
        [group, len(names), *(cell([suite.match(name, base) for name in names]) for base in BASES)]
        for group, names in GROUPS.items()
    ]
    spiked = [suite.match(name, BASES[1], condition="spiked") for name in entries.STUDIED]
    rows.append(["one bad batch", len(spiked), "", cell(spiked)])
    versions = ", ".join(sorted({run.version for run in suite.results.runs.values()}))
    return table(["mean; worst", "tasks", *BASES], rows) + f"\nMade by {versions}.\n"


if __name__ == "__main__":
    suite = run_command(pairs, __doc__)
    try:
        publish("guarantee-harm", summary(suite))
    except NotRunError as error:
        raise SystemExit(f"The runs are saved, but the table is unchanged: {error}") from None
