"""The runs that an optimizer needs on a task: a rate search, each form, and disturbed runs."""

import math

from benchmarks.quality.results import Setting
from benchmarks.quality.suite import Suite
from benchmarks.quality.train import CONDITIONS, Trainer, train

_RATES = (1e-8, 1e4)


def _complete(suite: Suite, setting: Setting, seeds: range) -> Setting:
    task, name, _, rate, condition, _ = setting
    if suite.is_sealed(task, name):
        raise ValueError(f"{task} is set aside, and {name} is not frozen.")
    entry = suite.entries[name]
    build = entry.forms[setting.form].build
    forms = {form: recipe.scored for form, recipe in entry.forms.items() if recipe.build is build}
    trainer = Trainer(build, tuple(forms.values()), master_copy=not entry.is_ours)
    missing = suite.missing(setting, seeds)
    for seed in missing:
        runs = train(suite.tasks[task], trainer, rate, CONDITIONS[condition], seed)
        for form, losses in zip(forms, runs, strict=True):
            made = suite.setting(task, name, form, rate)._replace(condition=condition)
            if made == setting or (condition == "plain" and suite.missing(made, [seed])):
                suite.results.add(made, seed, losses)
    if missing:
        loss = suite.losses(setting, "validation", seeds).mean()
        print(*setting[:5], f"validation loss {loss:.4g}", sep=" | ", flush=True)
    return setting


def _climb(suite: Suite, best: Setting, quarters: int, seeds: range) -> Setting:
    """Moves to the better neighbouring rate until neither is better."""
    while _RATES[0] < best.rate < _RATES[1]:
        near = [best, best.shifted(-quarters), best.shifted(quarters)]
        better = suite.best_of([_complete(suite, setting, seeds) for setting in near], seeds)
        if better == best:
            return best
        best = better
    raise ValueError(f"{best.optimizer} has no best rate on {best.task} within {_RATES}.")


def _tune(suite: Suite, task: str, name: str, low: float, high: float) -> None:
    """Scans the rates on one seed, climbs on all, and halves the spacing for the best form."""
    seeds = suite.tuning_seeds
    for form in suite.entries[name].forms:
        lowest = suite.setting(task, name, form, low)
        grid = [lowest.shifted(n) for n in range(0, round(4 * math.log10(high / low)) + 1, 2)]
        promising = suite.best_of([_complete(suite, s, seeds[:1]) for s in grid], seeds[:1])
        _climb(suite, promising, 2, seeds)
    # A run scores several forms, so a climb can put another form ahead.
    climbed = None
    while (leader := suite.leader(task, name)) != climbed:
        _climb(suite, climbed := leader, 1, seeds)


def run(suite: Suite, task: str, name: str, disturb: bool = True) -> None:
    entry = suite.entries[name]
    if isinstance(entry.rate, tuple):
        _tune(suite, task, name, *entry.rate)
    else:
        for form in entry.forms:
            _complete(suite, suite.setting(task, name, form, entry.rate), suite.tuning_seeds)
    best = _complete(suite, suite.leader(task, name), suite.seeds)
    if disturb and task in suite.studied:
        for condition in entry.conditions:
            _complete(suite, best._replace(condition=condition), suite.seeds)
