"""Everything that the benchmark runs, and under which conditions."""

from typing import NamedTuple

from benchmarks.quality import ours, peers
from benchmarks.quality.train import Condition, Recipe

YARDSTICK = "tuned Adam"
CONDITIONS = {
    "plain": Condition(),
    "early spike": Condition(spike_at=0.01),
    "late spike": Condition(spike_at=0.8),
    "first-step spike": Condition(spike_at=0.0),
    "loss x 1e-12": Condition(loss_factor=1e-12),
    "loss x 1e12": Condition(loss_factor=1e12),
    "steps x 10": Condition(steps_factor=10),
}
SPIKES = ("early spike", "late spike")


class Entry(NamedTuple):
    forms: dict[str, Recipe]
    rate: float | None = 1.0  # None: tuned on each task
    conditions: tuple[str, ...] = ()


ENTRIES = {
    YARDSTICK: Entry(peers.ADAM, rate=None),
    **{name: Entry(forms, rate, SPIKES) for name, (rate, forms) in peers.PEERS.items()},
    "leashed_adam": Entry(ours.LEASHED_ADAM, conditions=tuple(CONDITIONS)[1:]),
    "leashed": Entry(ours.LEASHED, conditions=SPIKES),
    **{
        name: Entry(forms, conditions=SPIKES if name == "no truncation" else ())
        for name, forms in (ours.ABLATIONS | ours.TUNED_BASES | ours.LEASHED_SETTINGS).items()
    },
}
