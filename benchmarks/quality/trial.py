"""Trains afresh on development tasks, and shows validation losses. It publishes nothing."""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.quality.entries import ENTRIES, quality_suite
from benchmarks.quality.scores import Match
from benchmarks.quality.suite import YARDSTICK, NotRunError, Suite
from benchmarks.quality.tables import number
from benchmarks.quality.tasks import GROUPS, PRETRAINED, TASKS
from benchmarks.quality.workers import run_all
from benchmarks.report import table

OPEN = [name for name, task in TASKS.items() if not task.set_aside]


def trial_suite(file: Path, seeds: int) -> Suite:
    entries = {name: entry._replace(only=None, spiked=()) for name, entry in ENTRIES.items()}
    return Suite(TASKS, entries, file, most_seeds=seeds)


def validation_table(tried: Suite, saved: Suite, tasks: Sequence[str], names: Sequence[str]) -> str:
    def match(task: str, name: str) -> Match:
        losses = tried.losses(tried.best(task, name), "validation")
        yardstick = saved.losses(saved.best(task, YARDSTICK), "validation", len(losses))
        return Match(task, losses, yardstick, TASKS[task].in_decades)

    def cell(match: Match) -> str:
        if match.task not in PRETRAINED:
            return number(match.ratio, 3)
        start = saved.start(match.task, "validation", len(match.losses))
        return f"{number(match.ratio, 3)}, {match.share_of_gain(start):.0%} of its gain"

    rows = [[task, *(cell(match(task, name)) for name in names)] for task in tasks]
    for group, members in GROUPS.items():
        if len(chosen := [task for task in tasks if task in members]) > 1:
            means = (statistics.geometric_mean(match(t, n).ratio for t in chosen) for n in names)
            rows.append([f"mean, {group}", *(number(mean, 3) for mean in means)])
    return table(["validation loss over tuned Adam's", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality.trial", description=__doc__)
    parser.add_argument("optimizers", nargs="+", choices=ENTRIES)
    parser.add_argument("--tasks", nargs="+", choices=OPEN, default=OPEN)
    parser.add_argument("--seeds", type=int, choices=(1, 2, 3), default=1)
    args, saved = parser.parse_args(), quality_suite()
    try:
        for task in args.tasks:
            saved.complete(task, YARDSTICK)
    except NotRunError as error:
        parser.error(f"{error} Run `make bench` first.")
    with tempfile.TemporaryDirectory() as folder:
        make_suite = functools.partial(trial_suite, Path(folder, "trial.csv"), args.seeds)
        run_all(make_suite, args.tasks, args.optimizers)
        print(validation_table(make_suite(), saved, args.tasks, args.optimizers))


if __name__ == "__main__":
    main()
