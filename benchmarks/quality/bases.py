"""The optimizers that `tune_scale` is tried on, and each of them with a tuned rate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import optax

from benchmarks.quality.peers import averaged, warmed_up_and_decayed
from benchmarks.quality.recipe import Recipe


class Base(NamedTuple):
    at_rate: Callable[[Any], optax.GradientTransformation]
    rates: tuple[float, float]  # the first and last that the search scans

    def forms(self) -> dict[str, Recipe]:
        """The yardstick's, less Schedule-Free, which would make it another optimizer."""

        def factory(rate: Any, _: float) -> optax.GradientTransformation:
            return self.at_rate(rate)

        return warmed_up_and_decayed(factory) | averaged(factory)


BASES = {
    # Its rate has the units of the loss, so it needs the widest scan.
    "sgd, momentum 0.9": Base(partial(optax.sgd, momentum=0.9), (1e-5, 1.0)),
    "adam": Base(optax.adam, (1e-3, 0.1)),
    "lion": Base(optax.lion, (1e-4, 1e-2)),
    "muon": Base(optax.contrib.muon, (1e-3, 0.1)),
}
