"""Turns the results file into the tables and the plot that the docs show."""

import math
import statistics
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.quality import ours, peers
from benchmarks.quality.entries import CONDITIONS, SPIKES, YARDSTICK
from benchmarks.quality.results import Results
from benchmarks.quality.tasks import TASKS
from benchmarks.report import publish, save_plot, table

OURS = "leashed_adam"
MAIN = [OURS, *peers.PEERS, "leashed"]
# A seed has diverged if it ends with no finite loss, or at this many times the yardstick's.
DIVERGED = 10


def _mean(ratios: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, ratios)))


def _number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if value < 100 else f"{value:.1e}"


class Report:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.done = {(s.task, s.optimizer, s.condition) for s in results.runs}
        self.tasks = [task for task in TASKS if (task, YARDSTICK, "plain") in self.done]

    def finished(self, names: Iterable[str], *conditions: str) -> list[str]:
        wanted = [(task, c) for task in self.tasks for c in ("plain", *conditions)]
        return [name for name in names if all((task, name, c) in self.done for task, c in wanted)]

    def losses(self, task: str, name: str, condition: str, split: str) -> np.ndarray:
        setting = self.results.best(task, name)._replace(condition=condition)
        return np.array(self.results.losses(setting, split))

    def ratios(self, name: str, condition: str = "plain", split: str = "test") -> list[np.ndarray]:
        """For each task, each seed's loss over the yardstick's mean."""
        return [
            self.losses(task, name, condition, split)
            / self.losses(task, YARDSTICK, "plain", split).mean()
            for task in self.tasks
        ]

    def means(self, name: str, condition: str = "plain", split: str = "test") -> np.ndarray:
        return np.array([seeds.mean() for seeds in self.ratios(name, condition, split)])

    def summary(self, names: Iterable[str]) -> str:
        def row(name: str) -> list[object]:
            test = self.means(name)
            aside = [r for r, task in zip(test, self.tasks, strict=True) if TASKS[task].set_aside]
            return [
                name,
                _number(_mean(test)),
                _number(_mean(aside)) if aside else "",
                f"{_number(test.max(), 2)} ({self.tasks[test.argmax()]})",
                _number(_mean(self.means(name, split="train"))),
                sum(int((seeds > DIVERGED).sum()) for seeds in self.ratios(name)),
            ]

        header = ["", "test loss", "set-aside tasks", "worst task", "training loss", "diverged"]
        return table(header, map(row, self.finished(names)))

    def by_task(self, split: str) -> str:
        def cell(seeds: np.ndarray) -> str:
            finite = np.isfinite(seeds).all()
            return f"{_number(seeds.mean(), 2)} ± {_number(seeds.std(), 2)}" if finite else "inf"

        names = self.finished(MAIN)
        columns = [map(cell, self.ratios(name, split=split)) for name in names]
        return table(["task", *names], zip(self.tasks, *columns, strict=True))

    def yardstick(self) -> str:
        def row(task: str) -> list[object]:
            best, spec = self.results.best(task, YARDSTICK), TASKS[task]
            losses = [self.losses(task, YARDSTICK, "plain", split) for split in ("train", "test")]
            cells = [f"{seeds.mean():.4g} ± {seeds.std():.2g}" for seeds in losses]
            name = task + " (set aside)" * spec.set_aside
            return [name, spec.steps, spec.batch, best.form, f"{best.rate:g}", *cells]

        header = ["task", "steps", "batch", "form", "rate", "training loss", "test loss"]
        return table(header, map(row, self.tasks))

    def change(self, name: str, condition: str, split: str = "test") -> list[str]:
        change = self.means(name, condition, split) / self.means(name, "plain", split)
        return [_number(_mean(change)), f"{_number(change.max())} ({self.tasks[change.argmax()]})"]

    def ablation(self) -> str:
        def row(name: str) -> list[str]:
            change = self.means(name) / self.means(OURS)
            ends = (
                f"{change[i]:.2f} ({self.tasks[i]})" for i in (change.argmax(), change.argmin())
            )
            return [name, _number(_mean(change)), *ends]

        names = self.finished(ours.ABLATIONS) if self.finished([OURS]) else []
        return table(["change", "test loss", "hurts most", "helps most"], map(row, names))

    def spikes(self) -> str:
        rows = (
            [name, *(cell for spike in SPIKES for cell in self.change(name, spike))]
            for name in self.finished([*MAIN, "no truncation"], *SPIKES)
        )
        return table(["", "early spike", "worst task", "late spike", "worst task"], rows)

    def conditions(self) -> str:
        rows = (
            [condition, *self.change(OURS, condition), *self.change(OURS, condition, "train")]
            for condition in CONDITIONS
            if condition not in ("plain", *SPIKES) and self.finished([OURS], condition)
        )
        return table(["", "test loss", "worst task", "training loss", "worst task"], rows)

    def plot(self) -> plt.Figure:
        names = sorted(self.finished(MAIN), key=lambda name: -_mean(self.means(name)))
        figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
        for row, name in enumerate(names):
            colour = "C1" if name.startswith("leashed") else "C0"
            ratios = self.means(name)
            axes.plot(np.minimum(ratios, 2), [row] * len(ratios), "o", color=colour, alpha=0.35)
            axes.plot(min(_mean(ratios), 2), row, "k|", markersize=18, markeredgewidth=2.5)
        axes.axvline(1, color="grey", linestyle="--")
        axes.set_yticks(range(len(names)), names)
        axes.set_xlabel("test loss over tuned Adam's (lower is better; capped at 2)")
        axes.set_title("One dot a task; the bar is the geometric mean")
        return figure


def write_tables(file: Path, docs: Path) -> None:
    report = Report(Results(file))
    if not report.tasks:
        print(f"No tables yet: they need the runs of {YARDSTICK!r}.")
        return
    tables = {
        "yardstick": report.yardstick(),
        "test": report.by_task("test"),
        "train": report.by_task("train"),
        "spikes": report.spikes(),
        "conditions": report.conditions(),
        "ablation": report.ablation(),
        "bases": report.summary(ours.TUNED_BASES),
        "leashed": report.summary(ours.LEASHED_SETTINGS),
        "summary": report.summary(MAIN),
    }
    for name, text in tables.items():
        publish(f"quality-{name}", text, docs)
    save_plot(report.plot(), "quality", docs)
