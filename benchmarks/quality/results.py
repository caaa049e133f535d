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
    code: str = ""  # a fingerprint, for our optimizers

    def shifted(self, quarters: int) -> "Setting":
        """At a rate that many quarters of a decade higher."""
        exponent = (round(4 * math.log10(self.rate)) + quarters) / 4
        return self._replace(rate=float(f"{10**exponent:.3g}"))


class Losses(NamedTuple):
    train: float
    validation: float
    test: float
    curve: tuple[float, ...] = ()


_HEADER = ",".join([*Setting._fields, "seed", *Losses._fields])


def _text(loss: float) -> str:
    return f"{loss:.5g}" if math.isfinite(loss) else "inf"


def _row(setting: Setting, seed: int, losses: Losses) -> list[str]:
    curve = " ".join(map(_text, losses.curve))
    return [*map(str, setting), str(seed), *map(_text, losses[:3]), curve]


class Results:
    def __init__(self, file: Path) -> None:
        self.file = file
        self.runs: dict[Setting, dict[int, Losses]] = {}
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
        task, name, form, rate, condition, code, seed, train, validation, test, curve = row
        losses = Losses(*map(float, (train, validation, test)), tuple(map(float, curve.split())))
        setting = Setting(task, name, form, float(rate), condition, code)
        self.runs.setdefault(setting, {})[int(seed)] = losses

    def add(self, setting: Setting, seed: int, losses: Losses) -> None:
        row = _row(setting, seed, losses)
        self._read(row)
        # One short write in append mode, so that workers can share the file.
        with self.file.open("a") as file:
            csv.writer(file, lineterminator="\n").writerow(row)

    def keep(self, wanted: Callable[[Setting], bool]) -> None:
        """Rewrites the file in order, with only these settings. No worker may be running."""
        self.runs = {setting: runs for setting, runs in self.runs.items() if wanted(setting)}
        unfinished = self.file.with_suffix(".unfinished")
        with unfinished.open("w") as file:
            file.write(_HEADER + "\n")
            csv.writer(file, lineterminator="\n").writerows(
                _row(setting, *run)
                for setting, runs in sorted(self.runs.items())
                for run in sorted(runs.items())
            )
        unfinished.replace(self.file)
