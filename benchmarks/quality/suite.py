"""Tasks and optimizers, with their saved results. Rows that other code made are never read."""

import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.quality.fingerprint import fingerprint
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.results import Results, Setting
from benchmarks.quality.task import Task


class Entry(NamedTuple):
    forms: dict[str, Recipe]
    # A rate, or the first and last to try when it is tuned on each task.
    rate: float | tuple[float, float] = 1.0
    is_ours: bool = False
    conditions: tuple[str, ...] = ()
    only_studied_tasks: bool = False
    more_tasks: tuple[str, ...] = ()  # beside those
    is_frozen: bool = False  # whether, being ours, it may run on the tasks set aside


@dataclasses.dataclass
class Suite:
    tasks: dict[str, Task]
    entries: dict[str, Entry]
    file: Path
    seeds: range
    tuning_seeds: range  # those that choose a form and a rate
    studied: tuple[str, ...] = ()  # the tasks for disturbed runs and variants

    @functools.cached_property
    def results(self) -> Results:
        return Results(self.file)

    def is_sealed(self, task: str, name: str) -> bool:
        entry = self.entries[name]
        return entry.is_ours and self.tasks[task].set_aside and not entry.is_frozen

    def runs_on(self, task: str, name: str) -> bool:
        entry = self.entries[name]
        wanted = task in (*self.studied, *entry.more_tasks) or not entry.only_studied_tasks
        return wanted and not self.is_sealed(task, name)

    def setting(self, task: str, name: str, form: str, rate: float) -> Setting:
        """With the fingerprint of today's code."""
        entry, spec = self.entries[name], self.tasks[task]
        code = (
            fingerprint(entry.forms[form], spec.weight_decay, spec.dtype) if entry.is_ours else ""
        )
        return Setting(task, name, form, rate, code=code)

    def is_stale(self, saved: Setting) -> bool:
        """True of a row of ours that today's code did not make."""
        entry = self.entries.get(saved.optimizer)
        if entry is None or saved.form not in entry.forms or saved.task not in self.tasks:
            return bool(saved.code)
        return saved.code != self.setting(*saved[:4]).code

    def missing(self, setting: Setting, seeds: range) -> list[int]:
        return [seed for seed in seeds if seed not in self.results.runs.get(setting, {})]

    def losses(self, setting: Setting, split: str, seeds: range | None = None) -> np.ndarray:
        runs = self.results.runs[setting]
        return np.array([getattr(runs[seed], split) for seed in seeds or self.seeds])

    def best_of(self, settings: Iterable[Setting], seeds: range) -> Setting:
        def validation_loss(setting: Setting) -> float:
            losses = self.losses(setting, "validation", seeds)
            return (np.log(losses) if self.tasks[setting.task].in_decades else losses).mean()

        return min(settings, key=validation_loss)

    def leader(self, task: str, name: str) -> Setting | None:
        """The form and rate that do best on validation data, once every form has run."""
        entry = self.entries[name]
        plain = [s for s in self.results.runs if s[:2] == (task, name) and s.condition == "plain"]
        tried = [
            s
            for s in sorted(plain)
            if s.form in entry.forms
            and (isinstance(entry.rate, tuple) or s.rate == entry.rate)
            and not self.is_stale(s)
            and not self.missing(s, self.tuning_seeds)
        ]
        has_all = {setting.form for setting in tried} == set(entry.forms)
        return self.best_of(tried, self.tuning_seeds) if has_all else None

    def best(self, task: str, name: str) -> Setting | None:
        """The leader, once it has every seed and any tuned rate is known to beat its neighbours."""
        leader = self.leader(task, name)
        if leader is None or self.missing(leader, self.seeds):
            return None
        is_tuned = isinstance(self.entries[name].rate, tuple)
        neighbours = [leader.shifted(-1), leader.shifted(1)] if is_tuned else []
        return None if any(self.missing(s, self.tuning_seeds) for s in neighbours) else leader
