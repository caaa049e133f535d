"""Trains 32 small classifiers of handwritten digits at once, with no learning rate."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import optax_leashed as ol

SEEDS, STEPS, BATCH, REPORTS = 32, 1_000, 64, 10
# Each optimizer, with the diagnostic that its leash holds back. A short leash, k=1, shows
# in the plot; the default never binds on a problem this small.
OPTIMIZERS = {
    "leashed": (ol.with_averaging(ol.leashed(k=1.0), power=8), "distance"),
    "leashed_adam": (ol.leashed_adam(), "step_size"),
}
MODEL = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(10)])

pixels, digits = load_digits(return_X_y=True)
IMAGES, HELD_OUT_IMAGES, LABELS, HELD_OUT_LABELS = map(
    jnp.asarray, train_test_split(pixels / 16, digits, random_state=0)
)


def step(state: TrainState, key: jax.Array) -> tuple[TrainState, dict[str, jax.Array]]:
    rows = jax.random.randint(key, BATCH, 0, len(IMAGES))

    def loss(params: Any) -> jax.Array:
        logits = state.apply_fn(params, IMAGES[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS[rows]).mean()

    value, grads = jax.value_and_grad(loss)(state.params)
    state = state.apply_gradients(grads=grads)
    return state, {"loss": value, **ol.diagnostics(state)}


def accuracy(state: TrainState) -> jax.Array:
    logits = state.apply_fn(ol.eval_params(state, state.params), HELD_OUT_IMAGES)
    return jnp.mean(logits.argmax(-1) == HELD_OUT_LABELS)


def train(name: str, tx: optax.GradientTransformation) -> dict[str, np.ndarray]:
    def start(key: jax.Array) -> TrainState:
        return TrainState.create(apply_fn=MODEL.apply, params=MODEL.init(key, IMAGES[:1]), tx=tx)

    advance = jax.jit(jax.vmap(lambda state, keys: jax.lax.scan(step, state, keys)))
    states, logs = jax.jit(jax.vmap(start))(jax.random.split(jax.random.key(0), SEEDS)), []
    for keys in jax.random.split(jax.random.key(1), (REPORTS, SEEDS, STEPS // REPORTS)):
        states, log = advance(states, keys)
        logs.append(log)
        print(
            f"{name}: step {states.step[0]:4} of {STEPS}, loss {log['loss'].mean():.4f}", flush=True
        )
    scores = 100 * jax.jit(jax.vmap(accuracy))(states)
    print(
        f"{name}: held-out accuracy {scores.mean():.1f}% ± {scores.std():.1f} "
        f"(from {scores.min():.1f}% to {scores.max():.1f}% over {SEEDS} seeds)\n"
    )
    return jax.tree.map(lambda *parts: np.hstack(parts), *logs)


def band(axes: plt.Axes, curves: np.ndarray, label: str) -> None:
    low, middle, high = np.percentile(curves, [10, 50, 90], axis=0)
    axes.semilogy(middle, label=label)
    axes.fill_between(range(len(middle)), low, high, alpha=0.25)
    axes.set_xlabel("step")
    axes.legend()


def main() -> None:
    figure, (losses, *leashes) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    losses.set_title(f"batch loss: median and 10-90% of {SEEDS} seeds")
    for (name, (tx, held)), axes in zip(OPTIMIZERS.items(), leashes, strict=True):
        log = train(name, tx)
        band(losses, log["loss"], name)
        band(axes, log["leash_radius"], "leash radius")
        band(axes, log[held], held.replace("_", " "))
        axes.set_title(name)
    figure.savefig("demo.png", dpi=100)
    print("Saved the plot of loss and leash to demo.png")


if __name__ == "__main__":
    main()
