"""Runs what the results file still lacks, one task to a core."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.quality import data
from benchmarks.quality.entries import ENTRIES
from benchmarks.quality.results import DEFAULT_FILE, SEEDS, Results
from benchmarks.quality.run import run_task, take_one_core
from benchmarks.quality.tables import write_tables
from benchmarks.quality.tasks import TASKS
from benchmarks.report import DOCS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--optimizers", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    parser.add_argument("--file", type=Path, default=DEFAULT_FILE)
    args = parser.parse_args()

    if any(TASKS[name].needs_download for name in args.tasks):
        data.install()
    Results(args.file)
    context = multiprocessing.get_context("spawn")
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0, 1}
    cores = context.Queue()
    for core in available:
        cores.put(core)
    work = partial(run_task, optimizers=args.optimizers, seeds=range(args.seeds), file=args.file)
    with ProcessPoolExecutor(len(available), context, take_one_core, (cores,)) as pool:
        for done, task in enumerate(pool.map(work, args.tasks), 1):
            print(f"== {task} finished, {done} of {len(args.tasks)} tasks", flush=True)
    write_tables(
        args.file, DOCS if args.file == DEFAULT_FILE else args.file.with_suffix("") / "docs"
    )


if __name__ == "__main__":
    main()
