"""The published tables."""

import math
import statistics
from collections.abc import Sequence

from benchmarks.quality import scores
from benchmarks.quality.early import SHARES
from benchmarks.quality.entries import BASES, FADING, MEMORIES, STUDIED
from benchmarks.quality.scores import Match
from benchmarks.quality.suite import YARDSTICK, Suite
from benchmarks.quality.tasks import CHANGING, GROUPS, NETWORKS, PRETRAINED, SET_ASIDE
from benchmarks.report import table

HEADLINE = ["leashed_cocob", "leashed_adam", "leashed_soap", "Prodigy", "ScheduleFree+"]
HEADLINE += ["tuned Muon"]
SHOWN = [*HEADLINE, "tuned SOAP", "COCOB", "Adam at 1e-3"]
NOISY, EXACT, _ = GROUPS.values()
ASIDE_EXACT = [name for name, task in SET_ASIDE.items() if task.in_decades]
ASIDE_NOISY = [name for name in SET_ASIDE if name not in ASIDE_EXACT]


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


def set_aside(suite: Suite) -> str:
    def cell(match: Match) -> str:
        return f"{match.loss:#.4g} ({number(match.ratio)})"

    names = [YARDSTICK, *HEADLINE]
    columns = [map(cell, suite.matches(name, SET_ASIDE)) for name in names]
    return table(["task", *names], zip(SET_ASIDE, *columns, strict=True))


def _gains(suite: Suite, name: str, tasks: Sequence[str]) -> list[float]:
    return [m.share_of_gain(suite.start(m.task)) for m in suite.matches(name, tasks)]


def pretrained(suite: Suite, names: Sequence[str], tasks: Sequence[str]) -> str:
    def column(name: str) -> list[str]:
        matches, gains = suite.matches(name, tasks), _gains(suite, name, tasks)
        pairs = [*zip((match.ratio for match in matches), gains, strict=True)]
        pairs.append((scores.mean(matches), statistics.median(gains)))
        return [f"{number(ratio)}; {gain:.0%}" for ratio, gain in pairs]

    starts = [number(match.ratio) for match in suite.matches("the start", tasks)]
    columns = [[*tasks, "mean; median"], [*starts, ""], *map(column, names)]
    return table(["task", "the start", *names], zip(*columns, strict=True))


def _spiked(suite: Suite, name: str) -> list[Match]:
    return suite.matches(name, STUDIED, against=name, condition="spiked")


def headline(suite: Suite) -> str:
    def row(name: str) -> dict[str, str]:
        aside, harmed = suite.matches(name, ASIDE_NOISY), _gains(suite, name, PRETRAINED)
        return {
            "": name,
            f"{len(ASIDE_NOISY)} tasks set aside": _mean(aside),
            "won/tied/lost": "/".join(map(str, scores.record(aside))),
            "worst of them": number(max(match.ratio for match in aside)),
            f"{len(ASIDE_EXACT)} more, without noise": _mean(suite.matches(name, ASIDE_EXACT)),
            f"{len(PRETRAINED)} pretrained": _mean(suite.matches(name, PRETRAINED)),
            "checkpoints harmed": f"{sum(gain < 0 for gain in harmed)} of {len(PRETRAINED)}",
            f"{len(NOISY)} development tasks": _mean(suite.matches(name, NOISY)),
        }

    rows = [row(name) for name in (*HEADLINE, YARDSTICK)]
    return table([*rows[0]], ([*each.values()] for each in rows))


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
        return [task, name, *(cell(each, task) for each in entries)]

    def cell(name: str, task: str) -> str:
        return number(suite.matches(name, [task])[0].ratio) if suite.runs_on(task, name) else ""

    rows = (row(name, task) for task in CHANGING for name in FADING)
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
        "set-aside": set_aside(suite),
        "set-aside-summary": summary({n: suite.matches(n, ASIDE_NOISY) for n in HEADLINE}),
        "pretrained": pretrained(suite, HEADLINE, PRETRAINED),
        "unearned": pretrained(suite, ["leashed_adam, unearned"], GROUPS["pretrained"]),
        "summary": summary({name: suite.matches(name, NOISY) for name in SHOWN}),
        "early": early(suite, "leashed_soap", NETWORKS),
        "exact": by_task(suite, SHOWN, EXACT),
        "tasks": by_task(suite, SHOWN, NOISY),
        "changing": changing(suite),
        "spikes": summary({name: _spiked(suite, name) for name in spiked}),
        "bases": summary({name: suite.matches(name, STUDIED, bases[name]) for name in bases}),
        "leashed": summary({"leashed": suite.matches("leashed", STUDIED)}),
        "tuned-adam": yardstick(suite),
        "versions": versions(suite),
    }
