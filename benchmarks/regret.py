"""Regret on convex games: its growth, the peers, and where each option earns its place."""

import argparse
import functools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from optax import contrib

import optax_leashed as ol
from benchmarks.report import RESULTS, publish, save_plot, table

SEEDS = 4
TARGET = 10.0
EXPONENTS = {"p = 1/2": 1 / 2, "p = 1/3": 1 / 3}
STREAMS = {"steady gradients": 0.0, "gradients that grow like t^0.5": 0.5}
TANH = {
    "leash(tanh_betting())": ol.leash(ol.tanh_betting(), k=1.0),
    "the same, lean": ol.leash(ol.tanh_betting(), k=1.0, lean=True),
    "leashed_cocob": ol.leashed_cocob(),
}


def one_dimensional(**options: float) -> optax.GradientTransformation:
    return ol.leashed(k=1.0, granularity="coordinate", **options)


def slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def horizons(steps: int) -> np.ndarray:
    return np.geomspace(10, steps, 21).round().astype(int)


@functools.cache
def _noise(steps: int, shape: tuple[int, ...] = ()) -> jax.Array:
    return jax.random.normal(jax.random.key(0), (SEEDS, steps, *shape))


def noisy_game(tx: optax.GradientTransformation, noise: jax.Array, growth: float) -> Any:
    """t**growth |w - TARGET|, from gradients with unit noise."""
    scale = jnp.arange(1, len(noise) + 1) ** growth
    return ol.play(
        tx, lambda t, w: scale[t] * (jnp.sign(w - TARGET) + noise[t]), start=0.0, steps=len(noise)
    )


def noisy_regret(tx: optax.GradientTransformation, steps: int, growth: float) -> jax.Array:
    """The mean over seeds."""

    def one_seed(noise: jax.Array) -> jax.Array:
        gaps = jnp.abs(noisy_game(tx, noise, growth).iterates - TARGET)
        return jnp.cumsum(jnp.arange(1, steps + 1) ** growth * gaps)[horizons(steps) - 1]

    return jax.lax.map(one_seed, _noise(steps)).mean(0)


def against_bound(steps: int, stream: str, name: str) -> list[str]:
    """A run's certificate, and the promise before it, given only its largest gradient."""
    tx = ({"leashed, p = 1/2": one_dimensional()} | TANH)[name]

    def one_seed(noise: jax.Array) -> jax.Array:
        run = noisy_game(ol.track_regret(tx), noise, STREAMS[stream])
        regret, bound, _ = ol.certificate(run.state, comparator=TARGET, params=run.params)
        sizes = jnp.abs(run.gradients)
        facts = {"steps": steps, "max_gradient": sizes.max(), "first_gradient": sizes[0]}
        return jnp.array([regret, bound, ol.regret_bound(tx, TARGET, **facts)])

    regret, *bounds = jax.lax.map(one_seed, _noise(steps)).mean(0)
    return [stream, name, f"{regret:.3g}", *(f"{bound / regret:,.1f}" for bound in bounds)]


def against_time(steps: int, stream: str, axes: plt.Axes) -> list[list[str]]:
    growth = STREAMS[stream]
    learners = {f"leashed, {name}": one_dimensional(p=p) for name, p in EXPONENTS.items()}
    learners |= TANH | {"COCOB": contrib.cocob(), "DoG": contrib.dog()}
    curves = {name: noisy_regret(tx, steps, growth) for name, tx in learners.items()}
    rates = jnp.geomspace(1e-8, 10, 28)
    swept = jax.lax.map(lambda rate: noisy_regret(optax.sgd(rate), steps, growth), rates)
    curves["gradient descent, best rate for each T"] = swept.min(0)
    times = horizons(steps)
    for name, curve in curves.items():
        axes.loglog(times, curve, label=name)
    axes.set(xlabel="T", ylabel="regret", title=stream)
    return [
        [stream, name, f"{curve[-1]:.3g}", f"{slope(times[-8:], curve[-8:]):.2f}", 0.5 + growth]
        for name, curve in curves.items()
    ]


def against_distance(steps: int, axes: plt.Axes) -> list[list[str]]:
    """Regret on |w - u|, out to the furthest point that the leash reaches."""
    rows = []
    for name, p in EXPONENTS.items():
        tx, targets = one_dimensional(p=p), np.geomspace(1, steps**p, 10)

        def final(u: jax.Array, tx: optax.GradientTransformation = tx) -> jax.Array:
            # Never 0, or landing on u exactly would end the game.
            run = ol.play(tx, lambda t, w: jnp.where(w > u, 1.0, -1.0), start=0.0, steps=steps)
            return run.regret(u)[-1]

        regret = jax.lax.map(final, jnp.asarray(targets))
        bound = ol.regret_bound(tx, targets, steps=steps, max_gradient=1.0, first_gradient=1.0)
        (line,) = axes.loglog(targets, regret, label=f"leashed, {name}")
        axes.loglog(targets, bound, "--", color=line.get_color(), label="its bound")
        rows.append([name, f"{slope(targets[-3:], regret[-3:]):.2f}", f"{1 + 1 / p:.0f}"])
    axes.set(xlabel="distance to the comparator", title=f"T = {steps:,}")
    return rows


def curvature(steps: int, axes: plt.Axes) -> list[list[str]]:
    """Regret on |w - y_t|^2 / 2 in a ball of radius 5, against the mean of the y_t."""
    centre, times, rows = jnp.array([1.0, -2.0, 0.5]), horizons(steps), []
    ball = partial(optax.projections.projection_l2_ball, scale=5.0)
    for adapt in (False, True):
        tx = ol.bounded(ball, adapt_to_curvature=adapt)

        def one_seed(noise: jax.Array, tx: optax.GradientTransformation = tx) -> jax.Array:
            run = ol.play(tx, lambda t, w: w - centre - noise[t], start=jnp.zeros(3), steps=steps)
            return jnp.cumsum(((run.iterates - centre) ** 2).sum(1) / 2)[times - 1]

        curve, name = (
            jax.lax.map(one_seed, _noise(steps, (3,))).mean(0),
            f"adapt_to_curvature={adapt}",
        )
        axes.loglog(times, curve, label=name)
        cells = [f"{curve[i]:.0f}" for i in (-11, -6, -1)]
        rows.append([name, *cells, f"{slope(times[-8:], curve[-8:]):.2f}"])
    axes.set(xlabel="T", ylabel="regret", title="strongly convex losses")
    return [["bounded", *(f"T = {times[i]:,}" for i in (-11, -6, -1)), "exponent"], *rows]


def sparse_regression(norm: float, steps: int, dimensions: int) -> jax.Array:
    """Cumulative absolute error, with dense sign features of which 4 matter."""
    truth = jnp.zeros(dimensions).at[:4].set(1.0)
    features = jax.random.rademacher(jax.random.key(0), (steps, dimensions), float)

    def gradient(t: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.sign(features[t] @ (w - truth)) * features[t]

    run = ol.play(ol.leashed(norm=norm), gradient, start=jnp.zeros(dimensions), steps=steps)
    return run.regret(truth)


def arrival(tx: optax.GradientTransformation, target: float, first: float, steps: int) -> str:
    """The step that first reaches `target` on |w - target|, if the first gradient is `first`."""
    run = ol.play(
        tx, lambda t, w: jnp.where(t == 0, first, 1) * jnp.sign(w - target), start=0.0, steps=steps
    )
    reached = run.iterates >= target
    return f"{reached.argmax():,}" if reached.any() else f"over {steps:,}"


def weak_spot(steps: int, axes: plt.Axes) -> list[list[str]]:
    for first in (1, 100, 10_000):
        run = ol.play(one_dimensional(), -jnp.ones(steps).at[0].set(first))
        axes.loglog(horizons(steps), run.iterates[horizons(steps) - 1], label=f"{first:,} times")
    axes.set(xlabel="T", ylabel="distance travelled", title="a huge first gradient, k = 1")
    learners = {
        "k=1": one_dimensional(),
        "k=1, restart_factor=1000": one_dimensional(restart_factor=1000.0),
        "k=100": ol.leashed(granularity="coordinate"),
        "leashed_cocob": ol.leashed_cocob(),
    }
    firsts = (1e-24, 1e-6, 1.0, 1e2, 1e4)
    rows = [[name, *(arrival(tx, 3.0, f, steps) for f in firsts)] for name, tx in learners.items()]
    return [["first gradient", *(f"{first:g}" for first in firsts)], *rows]


def main(steps: int, folder: Path = RESULTS) -> None:
    def panels(name: str, draw: Callable[..., None]) -> None:
        figure, row = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
        draw(*row)
        for axes in row:
            axes.legend(fontsize=8)
        save_plot(figure, name, folder)

    def show(name: str, header: list[str], *rows: list[str]) -> None:
        publish(f"regret-{name}", table(header, rows), folder)

    def growth(steady: plt.Axes, growing: plt.Axes, far: plt.Axes) -> None:
        plots = zip(STREAMS, (steady, growing), strict=True)
        rows = [row for stream, axes in plots for row in against_time(steps, stream, axes)]
        show("time", ["stream", "learner", "final regret", "exponent", "the paper's"], *rows)
        show("distance", ["leashed", "exponent", "the paper's"], *against_distance(steps, far))

    def options(curved: plt.Axes, sparse: plt.Axes, weak: plt.Axes) -> None:
        show("curvature", *curvature(steps // 10, curved))
        curves = {p: sparse_regression(p, steps // 200, 5_000) for p in (2.0, 1.5, 1.2, 1.1)}
        for p, curve in curves.items():
            sparse.plot(curve, label=f"norm={p}")
        sparse.set(xlabel="T", ylabel="regret", title="4 of 5,000 features matter")
        finals = [f"{curve[-1]:.0f}" for curve in curves.values()]
        show("sparse", ["norm", *map(str, curves)], ["regret", *finals])
        show("first-gradient", *weak_spot(steps, weak))

    panels("regret", growth)
    panels("options", options)
    rows = [against_bound(steps, s, name) for s in STREAMS for name in ("leashed, p = 1/2", *TANH)]
    show("bounds", ["stream", "learner", "regret", "certificate, x", "promise, x"], *rows)
    targets = (1.0, 1e2, 1e4)
    rows = [[k, *(arrival(ol.leashed(k=k), u, 1.0, steps) for u in targets)] for k in (1, 10, 100)]
    show("k", ["k", *(f"distance {u:,.0f}" for u in targets)], *rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    main(parser.parse_args().steps)
