"""Tries optimizers on the open tasks. It shows validation losses only, and publishes nothing."""

import argparse
import functools
import math
from collections.abc import Sequence
from pathlib import Path

from benchmarks.quality import scores
from benchmarks.quality.entries import DEFAULT_FILE, ENTRIES, SEEDS, YARDSTICK, quality_suite
from benchmarks.quality.scores import Match
from benchmarks.quality.suite import Suite
from benchmarks.quality.tasks import TASKS
from benchmarks.quality.workers import run_all
from benchmarks.report import table

OPEN = [name for name, task in TASKS.items() if not task.set_aside]


def trial_suite(file: Path, seeds: int) -> Suite:
    """Variants run on every open task here."""
    suite = quality_suite(file, seeds)
    suite.entries = {n: entry._replace(only_studied_tasks=False) for n, entry in ENTRIES.items()}
    return suite


def validation_table(tried: Suite, saved: Suite, tasks: Sequence[str], names: Sequence[str]) -> str:
    def match(task: str, name: str) -> Match:
        losses = tried.losses(tried.best(task, name), "validation")
        yardstick = saved.losses(saved.best(task, YARDSTICK), "validation")
        return Match(task, losses, yardstick, TASKS[task].in_decades)

    def cell(match: Match) -> str:
        return (
            f"{math.log10(match.ratio):+.1f} decades" if match.in_decades else f"{match.ratio:.3f}"
        )

    rows = [[task, *(cell(match(task, name)) for name in names)] for task in tasks]
    if noisy := [task for task in tasks if not TASKS[task].in_decades]:
        means = (scores.mean([match(task, name) for task in noisy]) for name in names)
        rows.append(["mean of the ratios", *(f"{mean:.3f}" for mean in means)])
    return table(["validation loss over the yardstick's", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality.trial", description=__doc__)
    parser.add_argument("optimizers", nargs="+", choices=ENTRIES)
    parser.add_argument("--tasks", nargs="+", choices=OPEN, default=OPEN)
    parser.add_argument("--seeds", type=int, choices=range(1, SEEDS + 1), default=1)
    parser.add_argument("--file", type=Path, default=DEFAULT_FILE, help="where the runs are saved")
    args = parser.parse_args()

    saved = quality_suite()
    if untuned := [task for task in args.tasks if not saved.best(task, YARDSTICK)]:
        parser.error(f"the {YARDSTICK} has not run on {', '.join(untuned)}: run `make bench` first")
    make_suite = functools.partial(trial_suite, args.file, args.seeds)
    run_all(make_suite, [(task, args.optimizers) for task in args.tasks], disturb=False)
    print(validation_table(make_suite(), saved, args.tasks, args.optimizers))


if __name__ == "__main__":
    main()
