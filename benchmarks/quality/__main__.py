"""Runs what the results file lacks, or holds only from other code, and rewrites the tables."""

import argparse
import functools
from pathlib import Path

from benchmarks.quality.entries import DEFAULT_FILE, ENTRIES, SEEDS, quality_suite
from benchmarks.quality.tables import write_tables
from benchmarks.quality.tasks import TASKS
from benchmarks.quality.workers import run_all
from benchmarks.report import DOCS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS)
    parser.add_argument("--optimizers", nargs="+", choices=ENTRIES)
    parser.add_argument("--seeds", type=int, choices=range(1, 101), metavar="N", default=SEEDS)
    parser.add_argument("--file", type=Path, default=DEFAULT_FILE)
    parser.add_argument("--afresh", action="store_true", help="first drop the chosen runs' rows")
    args = parser.parse_args()

    make_suite = functools.partial(quality_suite, args.file, args.seeds)
    suite = make_suite()
    for task in args.tasks or ():
        for name in args.optimizers or ():
            if suite.is_sealed(task, name):
                parser.error(f"{task} is set aside, and {name} is not frozen")
    tasks, names = args.tasks or list(TASKS), args.optimizers or list(ENTRIES)
    if args.afresh:
        suite.results.keep(lambda s: s.task not in tasks or s.optimizer not in names)
    run_all(make_suite, [(task, names) for task in tasks])

    suite = make_suite()
    suite.results.keep(lambda setting: not suite.is_stale(setting))
    is_official = args.file.resolve() == DEFAULT_FILE.resolve() and args.seeds == SEEDS
    write_tables(suite, DOCS if is_official else None)


if __name__ == "__main__":
    main()
