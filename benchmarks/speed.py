"""Times one jitted update plus apply, buffers donated, beside the peers."""

import argparse
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

import optax_leashed as ol
from benchmarks.report import RESULTS
from benchmarks.speed_cases import CASES, Case, Problem
from benchmarks.speed_tables import Facts, case_table, publish_all

OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "Prodigy": contrib.prodigy(),
    "COCOB": contrib.cocob(),
    "leashed": ol.leashed(),
    "leashed, leaf": ol.leashed(granularity="leaf"),
    "leashed, coordinate": ol.leashed(granularity="coordinate"),
    "leashed_adam": ol.leashed_adam(),
    "leashed_cocob": ol.leashed_cocob(),
    "guaranteed Adam": ol.with_guarantee(optax.adam(1e-3)),
}
WITH_MATRICES = {"Muon": contrib.muon(1e-3), "leashed_soap": ol.leashed_soap()}
_ALL = OPTIMIZERS | WITH_MATRICES


def _size(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Runner:
    def __init__(self, tx: optax.GradientTransformation, case: Case, problem: Problem) -> None:
        params, self.inputs, gradient = problem

        def step(params: Any, state: Any, given: Any) -> Any:
            updates, state = tx.update(gradient(params, given), state, params)
            return optax.apply_updates(params, updates), state

        batched = jax.vmap if case.is_batched else lambda function: function
        # Copied leaf by leaf, since some peers' states share buffers and could not be donated.
        self.carry = jax.tree.map(jnp.copy, (params, batched(tx.init)(params)))
        half_params = jax.eval_shape(lambda: optax.tree.cast(params, jnp.bfloat16))
        half_state = jax.eval_shape(batched(tx.init), half_params)
        began = time.perf_counter()
        jitted = jax.jit(batched(step), donate_argnums=(0, 1))
        self.step = jitted.lower(*self.carry, self.inputs[0]).compile()
        seconds, memory = time.perf_counter() - began, self.step.memory_analysis()
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        self.facts = {
            "compile": seconds,
            "state": _size(self.carry[1]) / _size(params),
            "half_state": _size(half_state) / _size(half_params),
            "temporary": memory.temp_size_in_bytes / _size(params),
            "peak_bytes": held - memory.alias_size_in_bytes + memory.temp_size_in_bytes,
            "param_bytes": _size(params),
        }

    def time_burst(self, steps: int, is_queued: bool) -> float:
        """Queued steps are awaited only at the end, so that a device never idles between them."""
        # Untimed, or it would pay for the previous optimizer's mess.
        self.carry = jax.block_until_ready(self.step(*self.carry, self.inputs[1]))
        began = time.perf_counter()
        for t in range(steps):
            self.carry = self.step(*self.carry, self.inputs[t % 2])
            if not is_queued or t == steps - 1:
                jax.block_until_ready(self.carry)
        return (time.perf_counter() - began) / steps


def in_turns(runners: dict[str, Runner], rounds: int, steps: int, is_queued: bool = False) -> Facts:
    """Each round times every runner. A ratio is to the first, and is the median over the rounds."""
    facts, shuffler, first = {}, np.random.default_rng(0), next(iter(runners))
    orders = (shuffler.permutation(list(runners)) for _ in range(rounds))
    times = [{n: runners[n].time_burst(steps, is_queued) for n in order} for order in orders]
    for name, runner in runners.items():
        ratios = [row[name] / row[first] for row in times]
        medians = np.median(shuffler.choice(ratios, (2_000, rounds)), axis=1)
        low, high = np.percentile(medians, [2.5, 97.5]).tolist()
        facts[name] = runner.facts | {
            "step": statistics.median(row[name] for row in times),
            "ratio": statistics.median(ratios),
            "low": low,
            "high": high,
        }
    return facts


def measure(case: Case, names: list[str], rounds: int) -> Facts:
    problem, facts = case.problem(), {}
    # Or Adam would pay for the compiler's start-up, and for the first tracing of the model.
    Runner(optax.sgd(1.0), case, problem)
    adam = Runner(OPTIMIZERS["Adam"], case, problem)
    others = [name for name in names if name not in ("Adam", *case.without)]
    at_once = case.at_once or len(_ALL)
    steps = 10 if case.has_matrices else 4  # or a median would miss the renewal of SOAP's bases
    for i in range(0, len(others), at_once):
        runners = {"Adam": adam}
        runners |= {n: Runner(_ALL[n], case, problem) for n in others[i : i + at_once]}
        facts |= in_turns(runners, rounds, steps)
    return facts


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """A block that an earlier case left in the heap spares page faults to whoever fits in it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", type=int, choices=range(len(CASES)))
    parser.add_argument("--optimizers", nargs="+", choices=_ALL, help="prints, saves nothing")
    parser.add_argument("--rounds", type=int)
    args = parser.parse_args()
    file = RESULTS / "speed.json"
    saved = json.loads(file.read_text()) if file.exists() else {}
    for index in args.cases or range(len(CASES)):
        name, case = list(CASES.items())[index]
        names = args.optimizers or list(WITH_MATRICES if case.has_matrices else OPTIMIZERS)
        saved[name] = in_fresh_process(measure, case, names, args.rounds or case.rounds)
        print(f"{name}\n{case_table(saved[name])}", flush=True)
        if not args.optimizers:
            file.write_text(json.dumps(saved, indent=1) + "\n")
    if not args.optimizers:
        if missing := [name for name in CASES if name not in saved]:
            raise SystemExit(f"No tables yet: they need {'; '.join(missing)}.")
        publish_all({name: saved[name] for name in CASES})


if __name__ == "__main__":
    main()
