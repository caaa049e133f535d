"""A results file: one line a run, appended as the run ends."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Setting(NamedTuple):
    task: str
    optimizer: str
    form: str
    rate: float
    condition: str = "plain"

    def shifted(self, quarters: int) -> "Setting":
        """At a rate that many quarters of a decade higher."""
        exponent = (round(4 * math.log10(self.rate)) + quarters) / 4
        return self._replace(rate=float(f"{10**exponent:.3g}"))


class Run(NamedTuple):
    validation: float
    test: float
    curve: tuple[float, ...] = ()
    version: str = ""


_HEADER = ",".join([*Setting._fields, "seed", *Run._fields])


def _text(loss: float) -> str:
    return f"{loss:.5g}" if math.isfinite(loss) else "inf"


def _row(setting: Setting, seed: int, run: Run) -> list[str]:
    curve = " ".join(map(_text, run.curve))
    return [*map(str, setting), str(seed), *map(_text, run[:2]), curve, run.version]


class Results:
    def __init__(self, file: Path) -> None:
        self.file = file
        self.runs: dict[tuple[Setting, int], Run] = {}
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(_HEADER + "\n")
        header, *lines = file.read_text().splitlines() or [""]
        if header != _HEADER:
            raise ValueError(f"{file} is not a results file: its first line is not {_HEADER}")
        for number, row in enumerate(csv.reader(lines), 2):
            try:
                self._read(row)
            except ValueError as error:
                raise ValueError(f"Line {number} of {file} is not a run: delete it.") from error

    def _read(self, row: list[str]) -> None:
        task, name, form, rate, condition, seed, validation, test, curve, version = row
        run = Run(float(validation), float(test), tuple(map(float, curve.split())), version)
        self.runs[Setting(task, name, form, float(rate), condition), int(seed)] = run

    def add(self, setting: Setting, seed: int, run: Run) -> None:
        row = _row(setting, seed, run)
        self._read(row)
        # One short write in append mode, so that workers can share the file.
        with self.file.open("a") as file:
            csv.writer(file, lineterminator="\n").writerow(row)

    def keep(self, wanted: Callable[[Setting], bool]) -> None:
        """Rewrites the file in order, with only these settings. No worker may be running."""
        self.runs = {key: run for key, run in sorted(self.runs.items()) if wanted(key[0])}
        unfinished = self.file.with_suffix(".unfinished")
        with unfinished.open("w") as file:
            file.write(_HEADER + "\n")
            rows = (_row(*key, run) for key, run in self.runs.items())
            csv.writer(file, lineterminator="\n").writerows(rows)
        unfinished.replace(self.file)
