"""Examples, split three ways."""

from typing import NamedTuple

import numpy as np

Examples = tuple[np.ndarray, np.ndarray]


class Splits(NamedTuple):
    train: Examples
    validation: Examples
    test: Examples


def split(
    inputs: np.ndarray, targets: np.ndarray, most_held: int = 10_000, parts: int = 5
) -> Splits:
    """Validation and test each get one of `parts` equal parts, or `most_held` examples."""
    order = np.random.default_rng(0).permutation(len(inputs))
    held = min(len(order) // parts, most_held)
    rows = order[2 * held :], order[:held], order[held : 2 * held]
    return Splits(*((inputs[part], targets[part]) for part in rows))


def unsplit(inputs: np.ndarray, targets: np.ndarray) -> Splits:
    """For a task whose aim is to fit these very examples."""
    return Splits(*[(inputs, targets)] * 3)


def unlabelled(splits: Splits) -> Splits:
    return Splits(*((inputs, inputs) for inputs, _ in splits))


def standardised(columns: np.ndarray) -> np.ndarray:
    return ((columns - columns.mean(0)) / columns.std(0)).astype(np.float32)
