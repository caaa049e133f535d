"""The tables of the results page. Rows from different cards or texts are never compared."""

from collections.abc import Callable, Iterable

import numpy as np

from benchmarks.gpu import gpt, update
from benchmarks.gpu.rows import Row, group_of
from benchmarks.quality.results import Setting
from benchmarks.report import table
from benchmarks.speed_tables import with_interval

_NOT_RUN = "not run"


def _table(header: list[str], cells: dict[str, list[str]], names: Iterable[str]) -> str:
    absent = [_NOT_RUN, *[""] * (len(header) - 1)]
    return table(["", *header], ([name, *cells.get(name, absent)] for name in names))


def _origin(row: Row) -> list[str]:
    return [row["card"], row["commit"] or f"unnamed; package {row['package']}"]


def updates(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        times = f"{1e3 * row['step']:.3g}", with_interval(row), f"{1e3 * row['bytes']:.3g}"
        costs = f"{row['compile']:.1f}", f"{row['peak_bytes'] / 1e6:,.0f}"
        return [*times, f"{row['step'] / row['bytes']:.1f}", *costs, *_origin(row)]

    header = ["update, ms", "x AdamW", "its bytes alone, ms", "x that", "compile, s", "peak, MB"]
    found = {row["optimizer"]: cells(row) for row in rows}
    return _table([*header, "card", "commit"], found, update.OPTIMIZERS)


def _setting(best: Row, rows: list[Row]) -> str:
    entry = gpt.ENTRIES[best["optimizer"]]
    tried = [row for row in rows if row["optimizer"] == best["optimizer"]]
    if entry.is_ours:
        return "defaults"
    if entry.rate:
        return f"{best['form']}; best of {len(tried)}"
    rates, chosen = {row["rate"] for row in tried}, Setting("", "", "", best["rate"])
    if not {chosen.shifted(-1).rate, chosen.shifted(1).rate} <= rates:
        return f"rate {best['rate']:g}; **search unfinished**"
    return f"rate {best['rate']:g}, of {len(rates)} from {min(rates):g} to {max(rates):g}"


def losses(rows: list[Row], names: Iterable[str] = ()) -> str:
    """A summary, then the validation loss by steps and by seconds."""
    best = gpt.best_rows(rows)
    names = [name for name in gpt.ENTRIES if name in best or name in names]
    yardstick = best.get(gpt.YARDSTICK)

    def summary(row: Row) -> list[str]:
        def cells(value: Callable[[Row], float], digits: int) -> list[str]:
            ratio = f"{value(row) / value(yardstick):.3f}" if yardstick else ""
            return [f"{value(row):.{digits}f}", ratio]

        loss = cells(lambda each: each["test"], 3)
        seconds = cells(lambda each: each["seconds"][-1], 1)
        return [_setting(row, rows), *loss, *seconds, *_origin(row)]

    def curves(title: str, marks: Iterable[str], values: Callable[[Row], Iterable[float]]) -> str:
        cells = (["" if np.isnan(x) else f"{x:.3f}" for x in values(best[n])] for n in shown)
        return table([title, *marks], ([n, *each] for n, each in zip(shown, cells, strict=True)))

    shown, clock = [name for name in names if name in best], yardstick or rows[0]
    stages = np.arange(1, len(clock["curve"]) + 1) / len(clock["curve"])
    times = clock["seconds"][-1] * np.array([0.25, 0.5, 0.75, 1, 1.5, 2])

    def by_seconds(row: Row) -> np.ndarray:
        return np.interp(times, row["seconds"], row["curve"], left=np.nan)

    header = ["setting", "test loss", "x AdamW", "seconds", "x AdamW", "card", "commit"]
    return "\n".join(
        [
            _table(header, {name: summary(row) for name, row in best.items()}, names),
            curves("by step", (f"{s:,.0f}" for s in clock["steps"] * stages), lambda r: r["curve"]),
            curves("by seconds", (f"{time:.3g}" for time in times), by_seconds),
        ]
    )


def section(title: str, rows: list[Row], tables: Callable[[list[Row]], str]) -> str:
    groups: dict[tuple[str, str | None], list[Row]] = {}
    for row in rows:
        groups.setdefault(group_of(row), []).append(row)

    def group(text: str | None, rows: list[Row]) -> str:
        software = "; ".join(sorted({row["software"] for row in rows}))
        return f"{tables(rows)}\nWith {software}." + f" The text's checksum is {text}." * bool(text)

    bodies = [group(text, rows) for (_, text), rows in groups.items()] or ["Not run."]
    return "\n\n".join([f"### {title}", *bodies]) + "\n"
