"""Tasks and optimizers, with their saved results."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.quality.models.pretrained import Pretrained
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.results import Results, Setting
from benchmarks.quality.scores import Match
from benchmarks.quality.search import choose
from benchmarks.quality.task import Task
from benchmarks.quality.train import train
from benchmarks.report import made_by

YARDSTICK, START = "tuned Adam", "the start"


class Entry(NamedTuple):
    forms: dict[str, Recipe]
    rate: float | None = 1.0  # None: tuned on each task
    is_ours: bool = False
    only: Sequence[str] | None = None  # its tasks, if not all
    spiked: Sequence[str] = ()  # the tasks that it also runs with one bad batch
    tuning_seeds: int | None = None  # if fewer than the task's
    is_unsealed: bool = False  # whether it runs on the tasks set aside


class NotRunError(LookupError):
    pass


@dataclasses.dataclass
class Suite:
    tasks: dict[str, Task]
    entries: dict[str, Entry]
    file: Path
    most_seeds: int = 100
    may_train: bool = False

    @functools.cached_property
    def results(self) -> Results:
        return Results(self.file)

    def runs_on(self, task: str, name: str) -> bool:
        entry = self.entries[name]
        is_sealed = self.tasks[task].set_aside and not entry.is_unsealed
        return not is_sealed and (entry.only is None or task in entry.only)

    def forms(self, setting: Setting) -> dict[str, Recipe]:
        # An early score of a checkpoint would cost much time and memory, and no table shows one.
        is_small = not isinstance(self.tasks[setting.task].model, Pretrained)
        forms = self.entries[setting.optimizer].forms
        return {name: form for name, form in forms.items() if is_small or not form.is_early}

    def version(self, name: str) -> str:
        return made_by(self.entries[name].is_ours)

    def _train(self, setting: Setting, seed: int) -> None:
        if not (self.may_train and self.runs_on(*setting[:2])):
            raise NotRunError(f"{setting.optimizer} has not run on {setting.task}.")
        entry, forms = self.entries[setting.optimizer], self.forms(setting)
        task, is_spiked = self.tasks[setting.task], setting.condition == "spiked"
        run_of = setting.form, setting.rate, seed, is_spiked
        for form, run in train(task, forms, *run_of, master_copy=not entry.is_ours).items():
            run = run._replace(version=self.version(setting.optimizer))
            self.results.add(setting._replace(form=form), seed, run)
            fields = *setting[:2], form, *setting[3:], seed, f"{run.validation:.4g}\n"
            print(" | ".join(map(str, fields)), end="")  # in one write, as workers share it

    def losses(self, setting: Setting, split: str, seeds: int | None = None) -> np.ndarray:
        """One for each seed, from the file, or else by training."""
        keys = [(setting, s) for s in range(seeds or self.tasks[setting.task].seeds)]
        for key in keys[: self.most_seeds]:
            if key not in self.results.runs:
                self._train(*key)
        return np.array([getattr(self.results.runs[k], split) for k in keys[: self.most_seeds]])

    def best(self, task: str, name: str) -> Setting:
        """The form and rate that do best on validation data."""
        entry, spec = self.entries[name], self.tasks[task]

        def loss(setting: Setting, seeds: int) -> float:
            losses = self.losses(setting, "validation", seeds)
            return (np.log(losses) if spec.in_decades else losses).mean()

        ends = [form for form, recipe in entry.forms.items() if not recipe.is_early]
        forms = [Setting(task, name, form, entry.rate or spec.first_rate) for form in ends]
        seeds = entry.tuning_seeds or spec.tuning_seeds or spec.seeds
        return choose(forms, entry.rate is None, seeds, loss)

    def complete(self, task: str, name: str) -> None:
        best = self.best(task, name)
        self.losses(best, "test")
        if task in self.entries[name].spiked:
            self.losses(best._replace(condition="spiked"), "test")

    def matches(
        self, name: str, tasks: Iterable[str], against: str = YARDSTICK, **changes: str
    ) -> list[Match]:
        """`changes` are to the best setting: another `condition` or `form`."""

        def match(task: str) -> Match:
            own = self.losses(self.best(task, name)._replace(**changes), "test")
            other = self.losses(self.best(task, against), "test")
            return Match(task, own, other, self.tasks[task].in_decades)

        return [match(task) for task in tasks]

    def start(self, task: str, split: str = "test", seeds: int | None = None) -> float:
        """The loss of a checkpoint before any training."""
        return self.losses(self.best(task, START), split, seeds).mean()
