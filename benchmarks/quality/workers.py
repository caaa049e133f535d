"""Shares runs among the cores."""

import functools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

import jax

from benchmarks.quality.run import run
from benchmarks.quality.suite import Suite

# A task, and the optimizers to run on it.
Job = tuple[str, Sequence[str]]


def _take_one_core(cores: "multiprocessing.Queue[int]") -> None:
    # These models are too small to gain from threads.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def _work(make_suite: Callable[[], Suite], disturb: bool, job: Job) -> str:
    suite, (task, names) = make_suite(), job
    for name in names:
        if suite.runs_on(task, name):
            run(suite, task, name, disturb)
    jax.clear_caches()
    return task


def run_all(make_suite: Callable[[], Suite], jobs: Sequence[Job], disturb: bool = True) -> None:
    """Runs what the results file lacks. A suite cannot be pickled: workers make their own."""
    make_suite().results  # noqa: B018 (creates the file before workers race to)
    context = multiprocessing.get_context("spawn")
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0, 1}
    cores = context.Queue()
    for core in available:
        cores.put(core)
    work = functools.partial(_work, make_suite, disturb)
    pool = ProcessPoolExecutor(len(available), context, _take_one_core, (cores,))
    try:
        for done, job in enumerate(as_completed([pool.submit(work, job) for job in jobs]), 1):
            print(f"== {job.result()}: {done} of {len(jobs)} finished", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
