"""Shares runs among the cores."""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks.quality.data.debian import UnavailableError
from benchmarks.quality.suite import Suite


def _take_one_core(cores: "multiprocessing.Queue[int]") -> None:
    sys.stdout.reconfigure(line_buffering=True)
    # Most of these models are too small to gain from threads.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def _work(make_suite: Callable[[], Suite], task: str, name: str) -> str:
    suite, began = make_suite(), time.perf_counter()
    suite.may_train = True
    suite.complete(task, name)
    return f"{name} on {task} took {time.perf_counter() - began:.0f} s"


def run_all(make_suite: Callable[[], Suite], tasks: Sequence[str], names: Sequence[str]) -> None:
    """Runs what the results file lacks. A suite cannot be pickled: workers make their own."""
    suite = make_suite()
    suite.results  # noqa: B018 (creates the file before workers race to)
    jobs = [(task, name) for task in tasks for name in names if suite.runs_on(task, name)]
    context = multiprocessing.get_context("spawn")
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0, 1}
    cores = context.Queue()
    for core in available:
        cores.put(core)
    pool = ProcessPoolExecutor(len(available), context, _take_one_core, (cores,))
    try:
        futures = [pool.submit(_work, make_suite, *job) for job in jobs]
        for done, future in enumerate(as_completed(futures), 1):
            print(f"== {done} of {len(jobs)}: {future.result()}", flush=True)
    except UnavailableError as error:
        sys.exit(str(error))
    finally:
        pool.shutdown(cancel_futures=True)


def run_command(make_suite: Callable[[], Suite], description: str) -> Suite:
    """Runs what the command line asks for, and returns the suite with all of its results."""
    suite, parser = make_suite(), argparse.ArgumentParser(description=description)
    parser.add_argument("--tasks", nargs="+", choices=suite.tasks, default=list(suite.tasks))
    parser.add_argument("--optimizers", nargs="+", choices=suite.entries, default=[*suite.entries])
    parser.add_argument("--afresh", action="store_true", help="first drop the chosen runs' rows")
    args = parser.parse_args()
    if args.afresh:
        suite.results.keep(lambda s: s.task not in args.tasks or s.optimizer not in args.optimizers)
    run_all(make_suite, args.tasks, args.optimizers)
    suite = make_suite()
    suite.results.keep(lambda _: True)  # sorts the file
    return suite
