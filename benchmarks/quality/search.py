"""Chooses an optimizer's form and rate on a task."""

from collections.abc import Callable, Sequence

from benchmarks.quality.results import Setting

# The validation loss of a setting, over that many seeds.
Loss = Callable[[Setting, int], float]
_RATES = (1e-8, 1e4)


def climb(best: Setting, quarters: int, loss: Callable[[Setting], float]) -> Setting:
    """Moves to the better neighbouring rate until neither is better. It flees a divergence."""
    while _RATES[0] < best.rate < _RATES[1]:
        lower, higher = best.shifted(-quarters), best.shifted(quarters)
        better = min([best, lower, higher], key=loss)
        if loss(better) == float("inf"):
            better = lower
        if better == best:
            return best
        best = better
    raise ValueError(f"{best.optimizer} has no best rate on {best.task} within {_RATES}.")


def choose(forms: Sequence[Setting], is_tuned: bool, seeds: int, loss: Loss) -> Setting:
    """One seed finds each form's rate to half a decade. All choose the form, and refine it."""
    if is_tuned:
        forms = [climb(form, 2, lambda setting: loss(setting, 1)) for form in forms]
    best = min(forms, key=lambda setting: loss(setting, seeds))
    return climb(best, 1, lambda setting: loss(setting, seeds)) if is_tuned else best
