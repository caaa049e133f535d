"""The results file: one line a run, appended as the run ends."""

import csv
import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

DEFAULT_FILE = Path(__file__).parents[1] / "results" / "quality.csv"
SEEDS = range(5)


class Setting(NamedTuple):
    task: str
    optimizer: str
    form: str
    rate: float
    condition: str = "plain"


class Losses(NamedTuple):
    train: float
    validation: float
    test: float


class Results:
    def __init__(self, file: Path) -> None:
        self.file = file
        self.runs: dict[Setting, dict[int, Losses]] = {}
        if not file.exists():
            file.write_text(",".join([*Setting._fields, "seed", *Losses._fields]) + "\n")
        for task, name, form, rate, condition, seed, *losses in csv.reader(
            file.read_text().splitlines()[1:]
        ):
            setting = Setting(task, name, form, float(rate), condition)
            self.runs.setdefault(setting, {})[int(seed)] = Losses(*map(float, losses))

    def add(self, setting: Setting, seed: int, losses: Losses) -> None:
        rounded = [f"{loss:.5g}" if math.isfinite(loss) else "inf" for loss in losses]
        self.runs.setdefault(setting, {})[seed] = Losses(*map(float, rounded))
        # One short write in append mode, so that workers can share the file.
        with self.file.open("a") as file:
            csv.writer(file, lineterminator="\n").writerow([*setting, seed, *rounded])

    def losses(self, setting: Setting, split: str = "test") -> list[float]:
        return [getattr(run, split) for _, run in sorted(self.runs[setting].items())]

    def mean(self, setting: Setting, split: str = "test") -> float:
        return statistics.fmean(self.losses(setting, split))

    def best_of(self, settings: Iterable[Setting]) -> Setting:
        return min(settings, key=lambda setting: self.mean(setting, "validation"))

    def best(self, task: str, optimizer: str) -> Setting:
        """The form and rate with the lowest validation loss on undisturbed runs."""
        wanted = (task, optimizer, "plain")
        return self.best_of(s for s in self.runs if (s.task, s.optimizer, s.condition) == wanted)
