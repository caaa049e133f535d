"""Plays every stream in four forms, and rewrites the tables."""

import numpy as np

import optax_leashed as ol
from benchmarks.report import publish, table
from benchmarks.streams import data
from benchmarks.streams.learners import MEMORY, log_loss, ours, recipe, river, vowpal_wabbit

PEER, RECIPE, RIVER = "Vowpal Wabbit", "the recipe", "River"
_TIMED = 5_000
LEARNERS = {
    PEER: vowpal_wabbit,
    RECIPE: ours(recipe(), scales=True),
    RIVER: river,
    "no fading": ours(recipe(None), scales=True),
    "no scaler": ours(recipe(), scales=False),
    "`leashed_cocob`": ours(ol.leashed_cocob(memory=MEMORY), scales=True),
}
FORMS = {
    "raw": lambda stream: stream,
    "standardised": data.Stream.standardised,
    "raw, drifting": data.Stream.drifting,
    "standardised, drifting": lambda stream: stream.standardised().drifting(),
}


def loss_table(streams: dict[str, data.Stream]) -> str:
    rows = []
    for form, change in FORMS.items():
        ratios = []
        for name, stream in streams.items():
            stream = change(stream)
            peer, *others = (log_loss(play(stream)[0], stream) for play in LEARNERS.values())
            ratios.append(np.array(others) / peer)
            rows.append([form, name, f"{peer:.4f}", *(f"{x:.2f}" for x in ratios[-1])])
        rows.append(
            [form, "**mean**", "", *(f"**{x:.2f}**" for x in np.exp(np.log(ratios).mean(0)))]
        )
    return table(["form", "stream", *LEARNERS], rows)


def time_table(streams: dict[str, data.Stream]) -> str:
    timed = {name: LEARNERS[name] for name in (PEER, RIVER)} | {
        "the recipe, in a `scan`": LEARNERS[RECIPE],
        "the recipe, a call an example": ours(recipe(), scales=True, scans=False),
    }
    rows = []
    for name, stream in streams.items():
        count, width = stream.features.shape
        head = data.Stream(*(column[:_TIMED] for column in stream))
        best = np.array([min(play(head)[1] for _ in range(3)) for play in timed.values()])
        times = 1e6 * best / len(head.labels)
        cells = (f"{each:.1f} ({each / times[0]:.2f})" for each in times)
        rows.append([name, f"{count:,}", width, f"{(stream.features != 0).mean():.0%}", *cells])
    return table(["stream", "examples", "features", "not 0", *timed], rows)


if __name__ == "__main__":
    streams = {name: data.load(name) for name in data.STREAMS}
    publish("streams-loss", loss_table(streams))
    publish("streams-time", time_table(streams))
