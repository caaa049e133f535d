"""One pass of a task over its text, timed. The rate is data, so a search compiles only once."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.quality.data.splits import Examples
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.task import Task


class Trainer:
    """The gradient is a program of its own, so that the model too is compiled only once."""

    def __init__(self, task: Task) -> None:
        def batches(examples: Examples) -> list[Examples]:
            columns = (column.reshape(-1, task.batch, column.shape[1]) for column in examples)
            return jax.device_put(list(zip(*columns, strict=True)))

        def loss(params: Any, batch: Examples) -> jax.Array:
            return task.mean_loss(params, None, batch)

        def gradient(params: Any, batch: Examples) -> Any:
            clip = optax.clip_by_global_norm(task.clip)
            return clip.update(jax.grad(loss)(params, batch), optax.EmptyState())[0]

        self.task, self.loss, self.gradient = task, jax.jit(loss), jax.jit(gradient)
        self.training, self.validation, self.test = map(batches, task.load())
        self.start = jax.jit(task.model.init)(jax.random.key(0), self.training[0][0])["params"]
        self.programs = functools.cache(self._programs)

    def _programs(self, build: Callable[..., Any]) -> tuple[Callable[..., Any], ...]:
        def optimizer(rate: Any, *options: Any) -> optax.GradientTransformation:
            return build(rate, self.task.steps, self.task.weight_decay, *options)

        def update(params: Any, state: Any, grads: Any, numbers: Any) -> Any:
            updates, state = optimizer(*numbers).update(grads, state, params)
            return optax.apply_updates(params, updates), state

        init = jax.jit(lambda params, numbers: (params, optimizer(*numbers).init(params)))
        return init, jax.jit(update, donate_argnums=(0, 1))

    def _score(self, params: Any, batches: list[Examples]) -> float:
        mean = float(np.mean(jax.device_get([self.loss(params, batch) for batch in batches])))
        return mean if math.isfinite(mean) else math.inf

    def run(self, recipe: Recipe, rate: float) -> dict[str, Any]:
        """The last losses, and at even stages the validation loss and the seconds of training."""
        init, update = self.programs(recipe.build)
        numbers = jax.device_put(tuple(np.float32([rate, *recipe.options])))

        def fresh() -> Any:  # copied, since a buffer that is shared cannot be donated
            return jax.block_until_ready(jax.tree.map(jnp.copy, init(self.start, numbers)))

        def advance(carry: Any, batches: list[Examples]) -> Any:
            for batch in batches:
                carry = update(*carry, self.gradient(carry[0], batch), numbers)
            return jax.block_until_ready(carry)

        advance(fresh(), self.training[:2])  # compiles, before the clock starts
        carry, curve, seconds = fresh(), [], []
        stage = self.task.steps // self.task.curve_points
        for first in range(0, self.task.steps, stage):
            began = time.perf_counter()
            carry = advance(carry, self.training[first : first + stage])
            seconds.append(time.perf_counter() - began)
            params = jax.jit(recipe.scored)(carry[1], carry[0])
            curve.append(self._score(params, self.validation))
        return {
            "validation": curve[-1],
            "test": self._score(params, self.test),
            "curve": curve,
            "seconds": np.cumsum(seconds).tolist(),
            "steps": self.task.steps,
        }
