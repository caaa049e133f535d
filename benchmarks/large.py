"""Two larger runs: a character transformer from nothing, and all of DistilGPT-2."""

import functools
from pathlib import Path

import numpy as np

from benchmarks.quality import entries, peers
from benchmarks.quality.data import text
from benchmarks.quality.data.hub import Tokens
from benchmarks.quality.models.pretrained import GPT2
from benchmarks.quality.models.sequences import GPT
from benchmarks.quality.suite import START, Entry, NotRunError, Suite
from benchmarks.quality.tables import early, versions
from benchmarks.quality.task import Task
from benchmarks.quality.workers import run_command
from benchmarks.report import RESULTS, publish, save_plot, table

_VERSES = Tokens("distilbert/distilgpt2", text.bible_prose, 32, 2_000, 96)
larger_task = functools.partial(Task, weight_decay=0.1, clip=1.0, tuning_seeds=1)
TASKS = {
    "distilgpt2": larger_task(
        GPT2(_VERSES.checkpoint, 6),
        functools.partial(_VERSES.splits, renumbered=False),
        steps=100,
        batch=4,
        seeds=1,
        first_rate=1e-4,
    ),
    # After nanoGPT's recipe for CPUs.
    "large": larger_task(
        GPT(len(text.FULL_ALPHABET), width=128, layers=4, heads=4),
        text.bible_as_printed,
        steps=2_000,
        batch=12,
        seeds=2,
        curve_points=20,
    ),
}
ADAMW = peers.forms(functools.partial(peers.adamw, b2=0.99), averaged=False)
ENTRIES = {
    START: entries.ENTRIES[START]._replace(only=["distilgpt2"]),
    "tuned AdamW": Entry(ADAMW, rate=None),
    "tuned Schedule-Free AdamW": Entry({"own": peers.SCHEDULE_FREE}, rate=None, only=["large"]),
    **{name: entries.ENTRIES[name] for name in ("Prodigy", "leashed_cocob", "leashed_adam")},
    "leashed_soap": entries.ENTRIES["leashed_soap"],
}


def large_suite(file: Path = RESULTS / "large.csv") -> Suite:
    return Suite(TASKS, ENTRIES, file)


def best_tuned(suite: Suite, task: str) -> str:
    tuned = (n for n, entry in suite.entries.items() if suite.runs_on(task, n) and not entry.rate)
    return min(tuned, key=lambda name: suite.losses(suite.best(task, name), "validation").mean())


def summary(suite: Suite, task: str) -> str:
    best = {name: suite.best(task, name) for name in suite.entries if suite.runs_on(task, name)}
    yardstick = best_tuned(suite, task)

    def row(name: str) -> list[str]:
        (match,) = suite.matches(name, [task], against=yardstick)
        chosen = (
            f"rate {best[name].rate:g}" if suite.entries[name].rate is None else best[name].form
        )
        losses = ", ".join(f"{loss:.3f}" for loss in match.losses)
        gain = [f"{match.share_of_gain(suite.start(task)):.0%}"] if START in best else []
        return [name, "" if chosen == "own" else chosen, losses, f"{match.ratio:.3f}", *gain]

    header = ["", "setting", "test loss", "over the best tuned"]
    return table(header + ["share of its gain"] * (START in best), map(row, best))


def plot(suite: Suite, task: str) -> None:
    import matplotlib.pyplot as plt  # `make bench-gpu` imports this module, and does without it

    figure, (whole, end) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    spec = suite.tasks[task]
    steps = np.arange(1, spec.curve_points + 1) * spec.steps // spec.curve_points
    for name, entry in suite.entries.items():
        if suite.runs_on(task, name):
            curves = suite.losses(suite.best(task, name), "curve")
            for axes, shown in ((whole, steps > 0), (end, steps >= spec.steps / 2)):
                x, y = steps[shown], curves[:, shown]
                (line,) = axes.plot(x, y.mean(0), label=name, linewidth=2.5 if entry.is_ours else 1)
                axes.fill_between(x, y.min(0), y.max(0), color=line.get_color(), alpha=0.15, lw=0)
    whole.set(xlabel="step", ylabel="validation loss, nats a character", title="The whole run")
    end.set(xlabel="step", title="Its second half")
    whole.legend()
    save_plot(figure, task)


if __name__ == "__main__":
    suite = run_command(large_suite, __doc__)
    try:
        tables = {task: summary(suite, task) for task in TASKS}
        tables["large-early"] = early(suite, "leashed_soap", ["large"], best_tuned(suite, "large"))
    except NotRunError as error:
        raise SystemExit(f"The runs are saved, but the tables are unchanged: {error}") from None
    for name, written in (tables | {"large-versions": versions(suite)}).items():
        publish(f"quality-{name}", written)
    plot(suite, "large")
