"""Points at which a differential equation is enforced. This regime has no real data."""

import numpy as np

from benchmarks.quality.data.splits import Splits


def _collocation(dimension: int, points: int) -> list[np.ndarray]:
    """A regular grid over [0, 1] to train on, and two sets of random points to score on."""
    axes = [np.linspace(0, 1, points)] * dimension
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, dimension)
    held = np.random.default_rng(0).random((2, 1_000, dimension))
    return [part.astype(np.float32) for part in (grid, *held)]


def loaded_string() -> Splits:
    """The load for which u'' = load has the solution sin(pi x) + sin(4 pi x) / 4."""

    def load(x: np.ndarray) -> np.ndarray:
        return -(np.pi**2) * (np.sin(np.pi * x) + 4 * np.sin(4 * np.pi * x))

    return Splits(*((x, load(x[:, 0])) for x in _collocation(1, 128)))


def no_residual(dimension: int, points: int) -> Splits:
    """Points at each of which an equation's residual should be 0."""
    return Splits(*((x, np.zeros(len(x), np.float32)) for x in _collocation(dimension, points)))
