"""Logistic regression on small tables, after the convex experiments of the Schedule-Free paper."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib
from sklearn import datasets

import optax_leashed as ol
from benchmarks.quality.data.tabular import r_table
from benchmarks.report import made_by, publish, table

EPOCHS, BATCH, SEEDS, B2 = 100, 16, 10, 0.95
# mlbench's name, its label, and the first rows, as many as LIBSVM's training file has.
_MLBENCH = {
    "DNA": ("DNA", "Class", 2_000),
    "Glass": ("Glass", "Type", None),
    "Letter": ("LetterRecognition", "lettr", 15_000),
    "Vehicle": ("Vehicle", "Class", None),
    "Vowel": ("Vowel", "Class", 528),
}
_SKLEARN = {"Iris": datasets.load_iris, "Wine": datasets.load_wine}


class Entry(NamedTuple):
    build: Callable[[Any, int], optax.GradientTransformation]  # from a rate and the steps
    scored: Callable[[Any, Any], Any] = lambda state, params: params
    is_tuned: bool = False


ENTRIES = {
    "leashed_cocob": Entry(lambda *_: ol.leashed_cocob(), ol.eval_params),
    "leashed_adam": Entry(lambda *_: ol.leashed_adam(), ol.eval_params),
    "leashed_soap": Entry(lambda *_: ol.leashed_soap(), ol.eval_params),
    "Prodigy": Entry(lambda _, steps: contrib.prodigy(optax.linear_schedule(1.0, 0.0, steps))),
    "tuned Schedule-Free": Entry(
        lambda rate, _: contrib.schedule_free_adamw(rate, b2=B2),
        contrib.schedule_free_eval_params,
        is_tuned=True,
    ),
    "tuned Adam, linear decay": Entry(
        lambda rate, steps: optax.adam(lambda t: rate * (1 - t / steps), b2=B2), is_tuned=True
    ),
}


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Features within [-1, 1], but for DNA's, which are 0 or 1; and classes."""
    if name in _SKLEARN:
        inputs, labels = _SKLEARN[name](return_X_y=True)
    else:
        source, label, rows = _MLBENCH[name]
        frame = r_table("mlbench", source).iloc[:rows]
        speaker = ["V1"] if name == "Vowel" else []
        inputs = frame.drop(columns=[label, *speaker]).astype(float).to_numpy()
        labels = frame[label].cat.codes.to_numpy()
    if name != "DNA":
        inputs = 2 * (inputs - inputs.min(0)) / np.ptp(inputs, axis=0) - 1
    return inputs.astype(np.float32), labels.astype(np.int32)


def accuracies(
    entry: Entry, data: tuple[np.ndarray, np.ndarray], epochs: int = EPOCHS
) -> tuple[np.ndarray, float]:
    """Each seed's final accuracy on the training data, in percent, and the rate that gave it."""
    (inputs, labels), classes = jax.device_put(data), int(data[1].max()) + 1
    count, width = inputs.shape
    batches = count // BATCH

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        logits = inputs[rows] @ params[0] + params[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def train(rate: float, key: jax.Array) -> jax.Array:
        tx, keys = entry.build(rate, epochs * batches), jax.random.split(key, epochs + 1)

        def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
            params, state = carry
            updates, state = tx.update(jax.grad(loss)(params, rows), state, params)
            return (optax.apply_updates(params, updates), state), None

        def epoch(carry: Any, key: jax.Array) -> tuple[Any, None]:
            order = jax.random.permutation(key, count)[: batches * BATCH]
            return jax.lax.scan(step, carry, order.reshape(batches, BATCH))

        weights = jax.random.uniform(keys[0], (width, classes), minval=-1) / width**0.5
        params = weights, jnp.zeros(classes)
        (params, state), _ = jax.lax.scan(epoch, (params, tx.init(params)), keys[1:])
        weights, bias = entry.scored(state, params)
        return 100 * ((inputs @ weights + bias).argmax(1) == labels).mean()

    keys = jax.random.split(jax.random.key(0), SEEDS)
    at = functools.cache(lambda rate: np.asarray(train(rate, keys)))
    rate = 1.0
    while entry.is_tuned:
        # Two neighbours a side, since accuracy is a rough function of the rate.
        best = max((rate * 2.0**n for n in (0, -1, 1, -2, 2)), key=lambda r: at(r).mean())
        if best == rate:
            break
        rate = best
    return at(rate), rate


def row(name: str) -> list[str]:
    data = load(name)
    cells = [name]
    for entry in ENTRIES.values():
        found, rate = accuracies(entry, data)
        error = found.std(ddof=1) / SEEDS**0.5
        cells.append(f"{found.mean():.1f} ± {error:.1f}" + f" at {rate:g}" * entry.is_tuned)
    print(*cells, sep=" | ", flush=True)
    return cells


if __name__ == "__main__":
    written = table(["data", *ENTRIES], map(row, sorted(_MLBENCH | _SKLEARN)))
    publish("convex", f"{written}\nMade by {made_by(True)}.\n")
