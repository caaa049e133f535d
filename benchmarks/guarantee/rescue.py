"""Adam and SGD at rates from 1e-8 to 1e8, with and without `with_guarantee`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn import datasets

import optax_leashed as ol
from benchmarks.quality import train
from benchmarks.quality.task import splits_of
from benchmarks.quality.tasks import TASKS
from benchmarks.report import made_by, publish, save_plot, table

RATES, STEPS = np.logspace(-8, 8, 17), (1_000, 10_000, 100_000)
_PENALTY = 5e-4  # on the squared weights, so that a classifier has a minimum


class Problem(NamedTuple):
    start: Any
    gradient: Callable[[jax.Array, Any], Any]  # of the step and the params
    loss: Callable[[Any], jax.Array]
    steps: tuple[int, ...] = STEPS
    power: float = 0.0  # of the average
    b2: float = 0.999


def _sampled(loss: Callable[..., jax.Array], start: Any, data: Any, batch: int = 16) -> Problem:
    def gradient(t: jax.Array, params: Any) -> Any:
        rows = jax.random.randint(jax.random.key(t), batch, 0, len(data[0]))
        return jax.grad(loss)(params, (data[0][rows], data[1][rows]))

    return Problem(start, gradient, lambda params: loss(params, data))


def _standard(x: np.ndarray) -> jax.Array:
    return jnp.asarray((x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1), jnp.float32)


def linear(load: Callable[..., Any], exponent: int | None = None) -> Problem:
    """A regression with that exponent on its errors, or else a classifier."""
    x, y = load(return_X_y=True)
    x = jnp.column_stack([_standard(x), jnp.ones(len(x))])

    def loss(w: jax.Array, batch: Any) -> jax.Array:
        if exponent:
            return jnp.mean(jnp.abs(batch[0] @ w - batch[1]) ** exponent)
        losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1])
        return losses.mean() + _PENALTY * jnp.sum(w**2)

    start = jnp.zeros(x.shape[1] if exponent else (x.shape[1], y.max() + 1))
    return _sampled(loss, start, (x, _standard(y) if exponent else jnp.asarray(y)))


def of_task(name: str) -> Problem:
    task = TASKS[name]
    start, data = train.start(task, 0)[0], splits_of(task).train
    return _sampled(lambda w, batch: task.mean_loss(w, None, batch), start, data, task.batch)


def rare_gradient() -> Problem:
    """-w in 100 steps of 101, and 202 |w| in the other. It starts 10 from its minimum."""

    def gradient(t: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.where(t % 101 == 0, 202 * jnp.sign(w), -1.0)

    def loss(w: jax.Array) -> jax.Array:
        return (202 * jnp.abs(w) - 100 * w) / 101

    return Problem(jnp.float32(10), gradient, loss, tuple(10 * n for n in STEPS), b2=0.9)


def network() -> Problem:
    problem, task = of_task("mlp-wide"), TASKS["mlp-wide"]
    held_out = partial(task.mean_loss, frozen=None, examples=splits_of(task).test)
    return problem._replace(loss=held_out, steps=(task.steps,), power=8.0)


PROBLEMS = {
    "logistic, breast cancer": partial(linear, datasets.load_breast_cancer),
    "softmax, digits": partial(linear, datasets.load_digits),
    "least squares, diabetes": partial(linear, datasets.load_diabetes, 2),
    "absolute error, diabetes": partial(linear, datasets.load_diabetes, 1),
    "a rare large gradient": rare_gradient,
    "logistic, raw shuttle data": partial(of_task, "logistic"),
    "Poisson, doctor visits": partial(of_task, "poisson"),
    "an MLP on Fashion-MNIST": network,
}


def losses(problem: Problem, base: str, is_guaranteed: bool, rates: Any = RATES) -> np.ndarray:
    """Of the average: one row a rate, and one column for each of the problem's `steps`."""

    def run(rate: jax.Array) -> jax.Array:
        tx = optax.adam(rate, b2=problem.b2) if base == "Adam" else optax.sgd(rate)
        tx = ol.with_averaging(ol.with_guarantee(tx) if is_guaranteed else tx, power=problem.power)

        def step(t: jax.Array, carry: Any) -> Any:
            updates, state = tx.update(problem.gradient(t, carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        def stretch(carry: Any, ends: jax.Array) -> Any:
            params, state = jax.lax.fori_loop(*ends, step, carry)
            # A run that is stuck where its gradient overflows has a finite average, but no result.
            is_stuck = state.skipped_steps > ends[1] / 2
            loss = problem.loss(ol.eval_params(state, params))
            return (params, state), jnp.where(is_stuck | jnp.isnan(loss), jnp.inf, loss)

        ends = jnp.array([(0, *problem.steps[:-1]), problem.steps]).T
        return jax.lax.scan(stretch, (problem.start, tx.init(problem.start)), ends)[1]

    return np.asarray(jax.jit(jax.vmap(run))(jnp.array(rates)))


def compared(name: str, axes: plt.Axes) -> list[list[str]]:
    problem, rows = PROBLEMS[name](), []
    start = float(problem.loss(problem.start))
    for base, colour in (("Adam", "C0"), ("SGD", "C1")):
        alone, held = (losses(problem, base, each) for each in (False, True))
        axes.loglog(RATES, np.minimum(alone[:, -1], 1e30), "--", color=colour, label=base)
        axes.loglog(RATES, np.minimum(held[:, -1], 1e30), color=colour, label=f"guaranteed {base}")
        worst = [""] * (len(STEPS) - len(problem.steps)) + [f"{x:.3g}" for x in held.max(0)]
        figures = start, alone[:, -1].min(), np.median(alone[:, -1]), np.median(held[:, -1])
        rows.append([name, base, f"{problem.steps[-1]:,}", *(f"{x:.3g}" for x in figures), *worst])
        print(*rows[-1], sep=" | ", flush=True)
    axes.axhline(start, color="grey", linewidth=0.5, label="the start")
    least = min(float(line.get_ydata().min()) for line in axes.lines[:-1])
    axes.set(title=name, xlabel="rate", ylabel="loss", ylim=(0.7 * least, 100 * start))
    return rows


if __name__ == "__main__":
    figure, panels = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
    rows = [row for pair in zip(PROBLEMS, panels.flat, strict=True) for row in compared(*pair)]
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save_plot(figure, "guarantee")
    header = [
        "",
        "base",
        "steps",
        "the start",
        "alone, best rate",
        "alone, median",
        "guaranteed, median",
    ]
    header += ["guaranteed, worst rate: after 1% of the steps", "after 10%", "at the end"]
    publish("guarantee-rescue", f"{table(header, rows)}\nMade by {made_by(True)}.\n")
