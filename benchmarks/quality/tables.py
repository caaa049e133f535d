"""The tables that the docs show."""

import math
import statistics
from collections.abc import Sequence

from benchmarks.quality import scores
from benchmarks.quality.early import SHARES
from benchmarks.quality.entries import BASES, FADING, MEMORIES, STUDIED
from benchmarks.quality.scores import Match
from benchmarks.quality.suite import YARDSTICK, Suite
from benchmarks.quality.tasks import GROUPS, NETWORKS, REGIMES
from benchmarks.report import table

HEADLINE = ["leashed_cocob", "leashed_adam", "leashed_soap", "Prodigy", "ScheduleFree+"]
SHOWN = [*HEADLINE, "COCOB", "Adam at 1e-3", "tuned Muon", "tuned SOAP"]
NOISY, EXACT, PRETRAINED = GROUPS.values()


def number(value: float, digits: int = 2) -> str:
    return f"{value:.{digits}f}" if 0.1 <= value < 100 else f"{value:.2g}"


def _mean(matches: Sequence[Match], digits: int = 2, with_interval: bool = False) -> str:
    """One infinite loss would hide the other tasks, so it is named beside their mean."""
    finite = [match for match in matches if math.isfinite(match.ratio)]
    if not finite:
        return "inf"
    text = number(scores.mean(finite), digits)
    if with_interval:
        text += " [{}, {}]".format(*map(number, scores.interval(finite)))
    return text + f", and inf on {len(matches) - len(finite)}" * (len(finite) < len(matches))


def _worst(matches: Sequence[Match]) -> str:
    worst = max(matches, key=lambda match: match.ratio)
    return f"{number(worst.ratio)} ({worst.task})"


def summary(rows: dict[str, Sequence[Match]]) -> str:
    def row(name: str, matches: Sequence[Match]) -> list[object]:
        mean = _mean(matches, 3, with_interval=True)
        record = "/".join(map(str, scores.record(matches)))
        return [name, mean, record, _worst(matches), scores.diverged(matches)]

    header = ["", "test loss", "won/tied/lost", "worst task", "seeds diverged"]
    return table(header, (row(*item) for item in rows.items()))


def by_task(suite: Suite, names: Sequence[str], tasks: Sequence[str]) -> str:
    columns = [[number(match.ratio) for match in suite.matches(name, tasks)] for name in names]
    return table(["task", *names], zip(tasks, *columns, strict=True))


def _gains(suite: Suite, name: str) -> list[float]:
    return [m.share_of_gain(suite.start(m.task)) for m in suite.matches(name, PRETRAINED)]


def pretrained(suite: Suite, names: Sequence[str]) -> str:
    def column(name: str) -> list[str]:
        matches, gains = suite.matches(name, PRETRAINED), _gains(suite, name)
        pairs = [*zip((match.ratio for match in matches), gains, strict=True)]
        pairs.append((scores.mean(matches), statistics.median(gains)))
        return [f"{number(ratio)}; {gain:.0%}" for ratio, gain in pairs]

    starts = [number(match.ratio) for match in suite.matches("the start", PRETRAINED)]
    columns = [[*PRETRAINED, "mean; median"], [*starts, ""], *map(column, names)]
    return table(["task", "the start", *names], zip(*columns, strict=True))


def _spiked(suite: Suite, name: str) -> list[Match]:
    return suite.matches(name, STUDIED, against=name, condition="spiked")


def headline(suite: Suite) -> str:
    def row(name: str) -> list[str]:
        means = [_mean(suite.matches(name, tasks)) for tasks in GROUPS.values()]
        harmed = sum(gain < 0 for gain in _gains(suite, name))
        return [name, *means, f"{harmed} of {len(PRETRAINED)}"]

    header = ["", *(f"{len(tasks)} {group}" for group, tasks in GROUPS.items())]
    return table([*header, "checkpoints harmed"], map(row, HEADLINE))


def early(suite: Suite, name: str, tasks: Sequence[str], against: str = YARDSTICK) -> str:
    """Its loss part of the way through, over the other's at the end."""

    def column(form: str) -> list[str]:
        ratios = [match.ratio for match in suite.matches(name, tasks, against, form=form)]
        reached = f"{sum(ratio <= 1 for ratio in ratios)} of {len(ratios)}"
        return [number(statistics.median(ratios), 3), reached]

    rows = zip(["median ratio", "at or below 1"], *map(column, [*SHARES, "own"]), strict=True)
    rows = rows if len(tasks) > 1 else [("ratio", *next(rows)[1:])]
    return table(["share of the steps", *SHARES, "100%"], rows)


def changing(suite: Suite) -> str:
    def row(name: str, task: str) -> list[str]:
        entries = [name, *(f"{name}, memory {memory}" for memory in MEMORIES)]
        return [task, name, *(number(suite.matches(each, [task])[0].ratio) for each in entries)]

    rows = (row(name, task) for task in REGIMES["changing"] for name in FADING)
    return table(["task", "optimizer", "no `memory`", *map(str, MEMORIES)], rows)


def yardstick(suite: Suite) -> str:
    def row(task: str) -> list[object]:
        best, spec = suite.best(task, YARDSTICK), suite.tasks[task]
        losses, name = suite.losses(best, "test"), task + " (set aside)" * spec.set_aside
        loss = f"{losses.mean():.4g} ± {losses.std():.2g}"
        return [name, spec.steps, spec.batch or "all", best.form, f"{best.rate:g}", loss]

    return table(["task", "steps", "batch", "form", "rate", "test loss"], map(row, suite.tasks))


def versions(suite: Suite) -> str:
    made: dict[str, set[str]] = {}
    for (setting, _), run in suite.results.runs.items():
        made.setdefault(run.version, set()).add(setting.optimizer)
    rows = ([version, ", ".join(sorted(names))] for version, names in sorted(made.items()))
    return table(["made by", "rows of"], rows)


def all_tables(suite: Suite) -> dict[str, str]:
    bases = {f"tune_scale({base})": f"tuned {base}" for base in BASES}
    spiked = [name for name, entry in suite.entries.items() if entry.spiked]
    return {
        "headline": headline(suite),
        "pretrained": pretrained(suite, HEADLINE),
        "unearned": pretrained(suite, ["leashed_adam, unearned"]),
        "summary": summary({name: suite.matches(name, NOISY) for name in SHOWN}),
        "early": early(suite, "leashed_soap", NETWORKS),
        "exact": by_task(suite, SHOWN, EXACT),
        "tasks": by_task(suite, SHOWN, NOISY),
        "changing": changing(suite),
        "spikes": summary({name: _spiked(suite, name) for name in spiked}),
        "bases": summary({name: suite.matches(name, STUDIED, bases[name]) for name in bases}),
        "leashed": summary({"leashed": suite.matches("leashed", STUDIED)}),
        "yardstick": yardstick(suite),
        "versions": versions(suite),
    }
