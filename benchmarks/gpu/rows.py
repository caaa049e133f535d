"""The saved rows: one line of JSON a measurement, with the card and the code that made it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax

import optax_leashed as ol
from benchmarks.report import last_commit, software

Row = dict[str, Any]
# A new row replaces one that agrees with it in all of these.
_KEY = ("case", "card", "text", "optimizer", "form", "rate")


def _package_digest() -> str:
    files = sorted(Path(ol.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _key(row: Row) -> list[Any]:
    return [row.get(field) for field in _KEY]


def group_of(row: Row) -> tuple[str, str | None]:
    """Only rows that agree in these may be compared."""
    return row["card"], row.get("text")


def is_ours(optimizer: str) -> bool:
    return optimizer.startswith("leashed")


class Rows:
    def __init__(self, file: Path) -> None:
        self.file, self.card = file, jax.devices()[0].device_kind
        self.package = _package_digest()
        self.commit = last_commit("optax_leashed", "benchmarks/*.py")
        lines = file.read_text().splitlines() if file.exists() else []
        try:
            self.all: list[Row] = [json.loads(line) for line in lines]
        except json.JSONDecodeError as error:
            raise SystemExit(f"A line of {file} is not a row: {error.doc[:80]!r}") from None

    def of(self, case: str) -> list[Row]:
        return [row for row in self.all if row["case"] == case]

    def latest(self, case: str) -> list[Row]:
        """Those of its rows that share the card and the text of its last."""
        rows = self.of(case)
        return [row for row in rows if group_of(row) == group_of(rows[-1])]

    def find(self, setting: Row) -> Row | None:
        """Its row on this card, unless that is one of ours, and the package has changed since."""
        key = _key(setting | {"card": self.card})
        found = next((row for row in self.all if _key(row) == key), None)
        is_stale = found and is_ours(found["optimizer"]) and found["package"] != self.package
        return None if is_stale else found

    def add(self, row: Row) -> Row:
        made = {"commit": self.commit, "package": self.package, "software": software()}
        row = row | {"card": self.card} | made
        self._save([*(old for old in self.all if _key(old) != _key(row)), row])
        return row

    def name_commits(self) -> None:
        """A copy of the tree with no git cannot name its commit. The checkout that it is of can."""
        unnamed = [row for row in self.all if not row["commit"] and row["package"] == self.package]
        for row in unnamed:
            row["commit"] = self.commit
        if unnamed:
            self._save(self.all)

    def _save(self, rows: list[Row]) -> None:
        unfinished = self.file.with_suffix(".unfinished")  # the process may be stopped at any time
        unfinished.write_text("".join(json.dumps(row) + "\n" for row in rows))
        unfinished.replace(self.file)
        self.all = rows
