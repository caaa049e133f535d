"""Tables."""

import warnings
import zlib
from typing import Any

import numpy as np

from benchmarks.quality.data.debian import unpacked
from benchmarks.quality.data.splits import Splits, split, standardised, unsplit


def _from_river(name: str) -> Splits:
    from river import datasets

    rows, labels = zip(*getattr(datasets, name)(), strict=True)
    inputs = np.array([list(row.values()) for row in rows], np.float32)
    return split(inputs, np.unique(labels, return_inverse=True)[1].astype(np.int32))


def _from_r(package: str, name: str) -> Any:
    import rdata

    folder = unpacked(f"usr/lib/R/site-library/{package}/data", f"r-cran-{package}")
    start, length = rdata.read_rds(folder / "Rdata.rdx")["variables"][name]
    # Each entry is its length in four bytes, and then a compressed R object.
    entry = zlib.decompress((folder / "Rdata.rdb").read_bytes()[start + 4 : start + length])
    with warnings.catch_warnings(action="ignore"):  # that a tibble is read as a data frame
        parsed = rdata.parser.parse_data(entry, extension=".rds")
        return rdata.conversion.convert(parsed, default_encoding="utf8")


def r_table(package: str, name: str) -> Any:
    """From a package that keeps each table in a file of its own."""
    import rdata

    folder = unpacked(f"usr/lib/R/site-library/{package}/data", f"r-cran-{package}")
    return rdata.read_rda(folder / f"{name}.rda", default_encoding="utf8")[name]


def mlbench(name: str, label: str) -> Splits:
    """Standardised features, and classes."""
    table = r_table("mlbench", name)
    inputs = standardised(table.drop(columns=label).astype(float).to_numpy())
    return split(inputs, table[label].cat.codes.to_numpy(np.int32))


def shuttle() -> Splits:
    return _from_river("Shuttle")


def image_segments() -> Splits:
    return _from_river("ImageSegments")


def diabetes() -> Splits:
    from sklearn.datasets import load_diabetes

    inputs, targets = load_diabetes(return_X_y=True, scaled=False)
    return split(inputs.astype(np.float32), targets.astype(np.float32))


def doctor_visits() -> Splits:
    from statsmodels.datasets import randhie

    table = randhie.load_pandas()
    return split(table.exog.to_numpy(np.float32), table.endog.to_numpy(np.float32))


def tumours() -> Splits:
    """The target of inference is the posterior given all the data, so nothing is held out."""
    from sklearn.datasets import load_breast_cancer

    inputs, labels = load_breast_cancer(return_X_y=True)
    return unsplit(np.c_[standardised(inputs), np.ones(len(inputs), np.float32)], labels * 1.0)


def diamonds_table() -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    table = _from_r("ggplot2", "diamonds")
    # A few rows have a side of 0, or a misplaced decimal point.
    sides = table[["x", "y", "z"]]
    table = table[(sides.min(axis=1) > 2) & (sides.max(axis=1) < 12)]
    inputs = pd.get_dummies(table.drop(columns="price")).to_numpy(np.float32)
    return inputs, np.log(table["price"].to_numpy(np.float32))


def diamonds_raw() -> Splits:
    return split(*diamonds_table())


def diamonds() -> Splits:
    return split(*map(standardised, diamonds_table()))


def film_ratings() -> Splits:
    """(user, film) pairs, and their stars less the mean."""
    table = _from_r("dslabs", "movielens")
    pairs = [np.unique(table[key], return_inverse=True)[1] for key in ("userId", "movieId")]
    stars = table["rating"].to_numpy(np.float32)
    return split(np.stack(pairs, 1).astype(np.int32), stars - stars.mean())
