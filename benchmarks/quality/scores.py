"""Statistics of an optimizer's losses against the yardstick's, which as a rule is tuned Adam."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A seed has diverged if it ends with no finite loss, or at this many times the yardstick's.
DIVERGED = 10
TIE = 1.02  # ratios within this factor of 1 are ties
_RESAMPLES = 2_000


class Match(NamedTuple):
    """Each seed's loss on one task."""

    task: str
    losses: np.ndarray
    yardstick: np.ndarray
    in_decades: bool = False

    def _typical(self, losses: np.ndarray) -> np.ndarray:
        return np.exp(np.log(losses).mean(-1)) if self.in_decades else losses.mean(-1)

    @property
    def loss(self) -> float:
        return float(self._typical(self.losses))

    @property
    def by_seed(self) -> np.ndarray:
        return self.losses / self._typical(self.yardstick)

    @property
    def ratio(self) -> float:
        return float(self._typical(self.by_seed))

    def share_of_gain(self, start: float) -> float:
        """1 is all that the yardstick gains from `start`. Below 0, the model was harmed."""
        return float((start - self.losses.mean()) / (start - self.yardstick.mean()))

    def resampled(self, seeds: np.ndarray) -> np.ndarray:
        # A seed fixes the start and the batches, so both sides get the same ones.
        return self._typical(self.losses[seeds]) / self._typical(self.yardstick[seeds])


def mean(matches: Sequence[Match]) -> float:
    return statistics.geometric_mean(match.ratio for match in matches)


def interval(matches: Sequence[Match]) -> tuple[float, float]:
    """95%, around `mean`, by a bootstrap over the tasks and then over each task's seeds."""
    random = np.random.RandomState(0)
    drawn = random.randint(len(matches), size=(_RESAMPLES, len(matches)))
    ratios = np.empty(drawn.shape)
    for number, match in enumerate(matches):
        places, seeds = drawn == number, len(match.losses)
        ratios[places] = match.resampled(random.randint(seeds, size=(places.sum(), seeds)))
    low, high = np.quantile(np.exp(np.log(ratios).mean(1)), (0.025, 0.975), method="nearest")
    return float(low), float(high)


def record(matches: Sequence[Match]) -> tuple[int, int, int]:
    """Tasks won, tied and lost."""
    won = sum(match.ratio < 1 / TIE for match in matches)
    lost = sum(match.ratio > TIE for match in matches)
    return won, len(matches) - won - lost, lost


def diverged(matches: Sequence[Match]) -> int:
    return sum(int((match.by_seed > DIVERGED).sum()) for match in matches)
