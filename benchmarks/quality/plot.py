"""Quality by regime, in one picture."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.quality import scores
from benchmarks.quality.suite import Suite
from benchmarks.quality.tables import ASIDE_NOISY, HEADLINE
from benchmarks.quality.tasks import PRETRAINED, REGIMES

_TICKS = [0.6, 0.8, 1, 1.25, 1.5, 2, 3]


def plot(suite: Suite) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(8, 7), layout="constrained")
    regimes = {"set aside": ASIDE_NOISY} | REGIMES | {"pretrained": PRETRAINED}
    del regimes["no noise"]
    for row, tasks in enumerate(regimes.values()):
        axes.axhspan(row - 0.5, row + 0.5, color="black", alpha=0.04 * (row % 2), linewidth=0)
        for place, name in enumerate(HEADLINE):
            matches, height = suite.matches(name, tasks), row + 0.15 * (place - 2.5)
            mean, *ends = np.minimum([scores.mean(matches), *scores.interval(matches)], _TICKS[-1])
            axes.plot(ends, [height] * 2, color=f"C{place}", linewidth=1.2)
            axes.plot(mean, height, "o", color=f"C{place}", ms=4.5, label=None if row else name)
    axes.axvline(1.0, color="grey", linestyle="--", linewidth=1)
    axes.set(xscale="log", xlabel="test loss over tuned Adam's (lower is better)")
    axes.set_xticks(_TICKS, [*map(str, _TICKS[:-1]), f"≥ {_TICKS[-1]}"])
    axes.set_yticks(range(len(regimes)), [f"{n} ({len(tasks)})" for n, tasks in regimes.items()])
    axes.set_ylim(len(regimes) - 0.5, -0.5)
    axes.minorticks_off()
    axes.set_title("Geometric means and 95% intervals (number of tasks)")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
