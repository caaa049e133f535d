"""Measures what benchmarks/results/gpu.jsonl lacks, and rewrites the tables beside it."""

import argparse
import contextlib
import functools
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import jax

from benchmarks.gpu import gpt, tables, update
from benchmarks.gpu.rows import Row, Rows
from benchmarks.quality.data.debian import UnavailableError
from benchmarks.report import RESULTS, publish

_START_UP = 20  # seconds that a part leaves for the imports before it


class Benchmark:
    def __init__(self, folder: Path, is_toy: bool) -> None:
        self.folder, self.rows = folder, Rows(folder / "gpu.jsonl")
        self.cases, self.sizes = (update.TOY, gpt.TOY) if is_toy else (update.FULL, gpt.FULL)
        self.titles = [size.title() for size in self.sizes]

    def smaller(self) -> dict[str, Row]:
        return gpt.best_rows(self.rows.latest(self.titles[0]))

    def run(self, part: int, chosen: Collection[str] | None) -> None:
        def among(names: Collection[str]) -> list[str]:
            return [name for name in names if chosen is None or name in chosen]

        if part == 1:
            for title, case in self.cases.items():
                update.measure(self.rows, title, case, among(update.OPTIMIZERS))
        elif part == 2:
            gpt.measure(self.rows, self.sizes[0], among(gpt.ENTRIES), {})
        else:
            if set(among(gpt.ENTRIES)) - set(self.smaller()):
                print("Part 3 takes its optimizers and first rates from part 2, which runs first.")
                self.run(2, chosen)
            best = self.smaller()
            names = among(gpt.ENTRIES) if chosen else gpt.best_few(best)
            gpt.measure(self.rows, self.sizes[1], names, best)

    def publish(self) -> None:
        def section(title: str, write: Callable[..., str]) -> str:
            return tables.section(title, self.rows.of(title), write)

        expected = gpt.ENTRIES, gpt.best_few(self.smaller())
        parts = ["\n".join(section(title, tables.updates) for title in self.cases)] + [
            section(title, functools.partial(tables.losses, names=names))
            for title, names in zip(self.titles, expected, strict=True)
        ]
        for part, text in enumerate(parts, 1):
            publish(f"gpu-{part}", text, self.folder)


@contextlib.contextmanager
def time_limit(seconds: float, last_words: Callable[[], None]) -> Iterator[None]:
    """It ends the process, since no exception could interrupt a compilation."""

    def stop() -> None:
        try:
            last_words()
        finally:
            os._exit(1)

    timer = threading.Timer(seconds, stop)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", type=int, choices=(1, 2, 3), default=(1, 2, 3))
    parser.add_argument("--optimizers", nargs="+", choices=update.OPTIMIZERS)
    parser.add_argument("--minutes", type=float, default=8, help="the most that a part may take")
    parser.add_argument("--toy", action="store_true", help="a toy size, which saves nothing")
    parser.add_argument("--tables", action="store_true", help="only rewrite the tables")
    args = parser.parse_args()
    if args.tables:
        benchmark = Benchmark(RESULTS, is_toy=False)
        benchmark.rows.name_commits()
        return benchmark.publish()

    has_gpu = jax.default_backend() == "gpu"
    is_toy, device = args.toy or not has_gpu, jax.devices()[0].device_kind
    notice = f"Device: {device}." if has_gpu else f"No GPU found: JAX sees only {device}."
    notice += " The sizes here are toys, and no row is saved." * is_toy
    print(notice, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(Path(scratch) if is_toy else RESULTS, is_toy)

        def out_of_time(part: int) -> None:
            benchmark.publish()
            advice = "Run it again to go on from its saved rows, or give it more --minutes."
            print(f"Part {part} ran out of time. {advice}", file=sys.stderr, flush=True)

        try:
            for part in args.parts:
                with time_limit(
                    60 * args.minutes - _START_UP, functools.partial(out_of_time, part)
                ):
                    benchmark.run(part, args.optimizers)
        except UnavailableError as error:
            sys.exit(str(error))
        finally:
            benchmark.publish()
    print(notice)


if __name__ == "__main__":
    main()
