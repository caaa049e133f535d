"""Online logistic regression. Each learner gives its logits, before each label, and its time."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_leashed as ol
from benchmarks.streams.data import Stream

MEMORY = 3_000
Played = tuple[np.ndarray, float]


def recipe(memory: float | None = MEMORY) -> optax.GradientTransformation:
    bettors = ol.leash(ol.tanh_betting(initial_wealth=0.3, alpha=10.0), lean=True)
    return bettors if memory is None else ol.with_fading(bettors, memory=memory)


def _standardised(moments: Any, features: jax.Array) -> tuple[Any, jax.Array]:
    count, mean, variance = moments
    count, gap = jnp.minimum(count + 1, 1e5), features - mean
    mean = mean + gap / count
    variance = variance + (gap * (features - mean) - variance) / count
    scaled = (features - mean) / jnp.sqrt(variance + (variance == 0))
    return (count, mean, variance), jnp.arcsinh(scaled)


def ours(tx: optax.GradientTransformation, scales: bool, scans: bool = True) -> Callable[..., Any]:
    """If it `scans`, the whole stream is one call. Otherwise each example is."""

    def step(carry: Any, example: Any) -> Any:
        (params, state, moments), (features, label) = carry, example
        if scales:
            moments, features = _standardised(moments, features)
        features = jnp.append(features, 1.0)
        logit = features @ params
        updates, state = tx.update((jax.nn.sigmoid(logit) - label) * features, state, params)
        return (optax.apply_updates(params, updates), state, moments), logit

    whole, one = jax.jit(lambda carry, stream: jax.lax.scan(step, carry, stream)[1]), jax.jit(step)

    def play(stream: Stream) -> Played:
        zeros = jnp.zeros(stream.features.shape[1])
        params = jnp.append(zeros, 0.0)
        carry, logits = (params, tx.init(params), (jnp.zeros(()), zeros, zeros)), []
        if scans:
            whole(carry, stream).block_until_ready()
            began = time.perf_counter()
            return np.asarray(whole(carry, stream)), time.perf_counter() - began
        jax.block_until_ready(one(carry, (stream.features[0], stream.labels[0])))
        began = time.perf_counter()
        for example in zip(*stream, strict=True):
            carry, logit = one(carry, example)
            logits.append(float(logit))
        return np.array(logits), time.perf_counter() - began

    return play


def vowpal_wabbit(stream: Stream) -> Played:
    from vowpalwabbit import Workspace

    lines = [
        f"{2 * label - 1} | " + " ".join(f"{i}:{x:.9g}" for i, x in enumerate(features) if x)
        for features, label in zip(*stream, strict=True)
    ]
    model, logits = Workspace("--coin --loss_function logistic --quiet"), []
    began = time.perf_counter()
    for line in lines:
        example = model.parse(line)
        model.learn(example)
        # The logit behind its own progressive loss. The plain prediction lags by an example.
        logits.append(example.get_partial_prediction())
        model.finish_example(example)
    seconds = time.perf_counter() - began
    model.finish()
    return np.clip(logits, -50, 50), seconds  # as it does


def river(stream: Stream) -> Played:
    from river import linear_model, preprocessing

    rows = [dict(enumerate(features)) for features in stream.features.tolist()]
    scaler, model, chances = preprocessing.StandardScaler(), linear_model.LogisticRegression(), []
    began = time.perf_counter()
    for row, label in zip(rows, stream.labels.tolist(), strict=True):
        scaler.learn_one(row)  # before the prediction, as ours does
        row = scaler.transform_one(row)
        chances.append(model.predict_proba_one(row)[True])
        model.learn_one(row, label)
    seconds, chances = time.perf_counter() - began, np.clip(chances, 1e-15, 1 - 1e-15)
    return np.log(chances) - np.log1p(-chances), seconds


def log_loss(logits: np.ndarray, stream: Stream) -> float:
    return np.logaddexp(0, np.where(stream.labels, -logits, logits), dtype=float).mean()
