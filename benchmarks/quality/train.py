"""One training run. Seed, rate and condition are data, so one compilation serves many runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.serialization
import jax
import jax.numpy as jnp
import optax

from benchmarks.quality import data
from benchmarks.quality.results import Losses
from benchmarks.quality.tasks import Task

SPIKE = 1e6


class Recipe(NamedTuple):
    """An optimizer built from (rate, steps), and the params it wants scored."""

    build: Callable[[Any, Any], optax.GradientTransformation]
    scored: Callable[[Any, Any], Any] = lambda state, params: params


class Condition(NamedTuple):
    """What is done to a run from outside."""

    steps_factor: int = 1
    loss_factor: float = 1.0
    spike_at: float = -1.0  # as a share of the run


def cosine(rate: Any, steps: Any) -> optax.Schedule:
    # Optax's own cosine schedule needs a concrete number of steps.
    return lambda count: rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2


@functools.cache
def _splits(task: Task) -> data.Splits:
    return jax.device_put(task.load())


def _loss(task: Task, params: Any, examples: data.Examples) -> jax.Array:
    outputs, _ = task.model.apply({"params": params}, examples[0], mutable=["batch_stats"])
    return task.loss(outputs, examples[1]).mean()


_score = jax.jit(_loss, static_argnums=0)


@functools.cache
def _start(task: Task, seed: int) -> Any:
    if task.pretrain is None:
        return jax.jit(task.model.init)(jax.random.key(seed), _splits(task).train[0][:1])["params"]
    # Every seed fine-tunes the same model, as users of a published model do.
    saved = data.FOLDER / "pretrained.msgpack"
    if not saved.exists():
        adam = Recipe(lambda rate, steps: optax.adam(cosine(rate, steps)))
        params = _trained(task.pretrain, adam, 1e-2, Condition(), seed=0)
        saved.write_bytes(flax.serialization.to_bytes(params))
    return jax.device_put(flax.serialization.msgpack_restore(saved.read_bytes()))


@functools.lru_cache(maxsize=16)
def _loop(task: Task, recipe: Recipe) -> Callable[..., Any]:
    def loop(
        params: Any, examples: data.Examples, key: jax.Array, rate: Any, condition: Condition
    ) -> Any:
        steps = task.steps * condition.steps_factor
        spike_step = jnp.round(condition.spike_at * steps)
        tx = recipe.build(rate, steps)

        def step(t: jax.Array, carry: Any) -> Any:
            params, state = carry
            rows = jax.random.randint(jax.random.fold_in(key, t), task.batch, 0, len(examples[0]))
            factor = condition.loss_factor * jnp.where(t == spike_step, SPIKE, 1.0)
            batch = examples[0][rows], examples[1][rows]
            grads = jax.grad(lambda params: factor * _loss(task, params, batch))(params)
            updates, state = tx.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params, state = jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))
        return recipe.scored(state, params)

    return jax.jit(loop)


def _trained(task: Task, recipe: Recipe, rate: Any, condition: Condition, seed: int) -> Any:
    key = jax.random.key(1_000 + seed)
    return _loop(task, recipe)(_start(task, seed), _splits(task).train, key, rate, condition)


def train(task: Task, recipe: Recipe, rate: Any, condition: Condition, seed: int) -> Losses:
    """Trains once. The training loss is taken on as many examples as the test loss, or more."""
    params = _trained(task, recipe, rate, condition, seed)
    splits = _splits(task)
    size = max(len(splits.test[0]), 2_000)
    parts = jax.tree.map(lambda column: column[:size], splits)
    return Losses(*(float(_score(task, params, part)) for part in parts))
