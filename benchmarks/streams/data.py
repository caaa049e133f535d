"""Real tables, as streams of raw features and a binary label."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.quality.data import images, tabular, text

PERIODS = 4


class Stream(NamedTuple):
    features: np.ndarray
    labels: np.ndarray

    def standardised(self) -> "Stream":
        """By the whole stream's mean and spread, which no online learner could know."""
        spread = self.features.std(0, dtype=float)
        centred = self.features - self.features.mean(0, dtype=float)
        return self._replace(features=np.float32(centred / np.where(spread > 0, spread, 1)))

    def drifting(self) -> "Stream":
        """The labels swap their meanings at the end of each period."""
        period = np.arange(len(self.labels)) * PERIODS // len(self.labels)
        return self._replace(labels=self.labels ^ (period % 2 == 1))


Table = tuple[np.ndarray, np.ndarray]


def _river(name: str, is_positive: Callable[[object], bool] = bool) -> Table:
    from river import datasets

    rows, labels = zip(*getattr(datasets, name)(), strict=True)
    return np.array([[*row.values()] for row in rows]), np.array([*map(is_positive, labels)])


def _kernlab(name: str, label: str, *positives: str) -> Table:
    import pandas as pd

    table = tabular.r_table("kernlab", name)
    table = table[table[label].notna()]
    return pd.get_dummies(table.drop(columns=label)).to_numpy(), table[label].isin(positives)


def _diamonds() -> Table:
    features, prices = tabular.diamonds_table()
    return features, prices > np.median(prices)


def _doctor_visits() -> Table:
    from statsmodels.datasets import randhie

    table = randhie.load_pandas()
    return table.exog.to_numpy(), table.endog > 1


def _verses() -> Table:
    words, books = (column[:8_000] for column in text.verses_by_book().train)
    present = np.zeros((len(words), text.VOCABULARY), bool)
    np.put_along_axis(present, words, True, 1)
    return present[:, 1:], books < text.BOOKS // 2


def _fashion() -> Table:
    pixels, kinds = (column[:20_000] for column in images.fashion(255.0).train)
    return pixels, np.isin(kinds, (0, 2, 4, 6))


STREAMS = {
    "diamonds": _diamonds,
    "shuttle": partial(_river, "Shuttle"),
    "doctor visits": _doctor_visits,
    "spam": partial(_kernlab, "spam", "type", "spam"),
    "phishing": partial(_river, "Phishing"),
    "insurance": partial(_kernlab, "ticdata", "CARAVAN", "insurance"),
    "survey": partial(_kernlab, "income", "SEX", "F"),
    "yeast": partial(_river, "Yeast", lambda labels: labels["Class1"]),
    "verses": _verses,
    "fashion": _fashion,
}


def load(name: str) -> Stream:
    """Shuffled, since several tables are sorted by their label."""
    features, labels = STREAMS[name]()
    order = np.random.default_rng(0).permutation(len(labels))
    return Stream(np.asarray(features, np.float32)[order], np.asarray(labels, bool)[order])
