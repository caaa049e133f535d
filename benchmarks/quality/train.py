"""One training run. Seed, rate and condition are data, so one compilation serves many runs."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.serialization
import jax
import jax.numpy as jnp
import optax

from benchmarks.quality.data.debian import FOLDER
from benchmarks.quality.data.splits import Examples, Splits
from benchmarks.quality.models import lora
from benchmarks.quality.recipe import Build, Scored, cosine
from benchmarks.quality.results import Losses
from benchmarks.quality.task import Pretraining, Task, splits_of

SPIKE = 1e6
_CURVE_EXAMPLES = 128


class Condition(NamedTuple):
    """What is done to a run from outside."""

    steps_factor: int = 1
    loss_factor: float = 1.0
    spike_at: float = -1.0  # as a share of the run


CONDITIONS = {
    "plain": Condition(),
    "early spike": Condition(spike_at=0.01),
    "late spike": Condition(spike_at=0.8),
    "first-step spike": Condition(spike_at=0.0),
    "loss x 1e-12": Condition(loss_factor=1e-12),
    "loss x 1e12": Condition(loss_factor=1e12),
    "steps x 10": Condition(steps_factor=10),
}


class Trainer(NamedTuple):
    build: Build
    scored: tuple[Scored, ...]
    # It trains a float32 copy of half-precision params, as in mixed-precision training.
    master_copy: bool = False


@functools.cache
def _pretrained(plan: Pretraining) -> Any:
    saved = FOLDER / f"{plan.name}.msgpack"
    if not saved.exists():
        adam = Trainer(lambda rate, steps, _: optax.adam(cosine(rate, steps)), (lambda _, p: p,))
        (params,), _ = _run(plan.task, adam, plan.rate, Condition(), seed=0)
        unfinished = saved.with_suffix(f".{os.getpid()}")  # another worker may be reading
        unfinished.write_bytes(flax.serialization.to_bytes(params))
        unfinished.replace(saved)
    return jax.device_put(flax.serialization.msgpack_restore(saved.read_bytes()))


@functools.cache
def start(task: Task, seed: int) -> tuple[Any, Any]:
    """The params to train, and any that are frozen."""
    key = jax.random.key(seed)
    if task.pretrain is None:
        params = jax.jit(task.model.init)(key, splits_of(task).train[0][:1])["params"]
        return optax.tree.cast(params, task.dtype), None
    pretrained = _pretrained(task.pretrain)
    if task.lora_rank:
        return lora.adapters(pretrained, task.lora_rank, key), pretrained
    return pretrained, None


def _batch(task: Task, examples: Examples, key: jax.Array, progress: jax.Array) -> Examples:
    if task.batch is None:
        return examples
    rows = jax.random.randint(key, task.batch, 0, len(examples[0]))
    batch = examples[0][rows], examples[1][rows]
    return task.drift(batch, progress) if task.drift else batch


def _with_master_copy(trainer: Trainer) -> Trainer:
    def build(*arguments: Any) -> optax.GradientTransformation:
        tx = trainer.build(*arguments)

        def init(params: Any) -> Any:
            master = optax.tree.cast(params, jnp.float32)
            return tx.init(master), master

        def update(grads: Any, state: Any, params: Any = None) -> Any:
            updates, inner = tx.update(optax.tree.cast(grads, jnp.float32), *state)
            master = optax.apply_updates(state[1], updates)
            return optax.tree.sub(master, params), (inner, master)

        return optax.GradientTransformation(init, update)

    return Trainer(build, tuple(lambda state, _, f=f: f(*state) for f in trainer.scored))


@functools.lru_cache(maxsize=16)
def _loop(task: Task, trainer: Trainer) -> Callable[..., Any]:
    if trainer.master_copy and task.dtype != jnp.float32:
        trainer = _with_master_copy(trainer)

    def loop(
        params: Any, frozen: Any, splits: Splits, key: jax.Array, rate: Any, condition: Condition
    ) -> Any:
        steps = task.steps * condition.steps_factor
        spike_step = jnp.round(condition.spike_at * steps)
        tx = trainer.build(rate, steps, task.weight_decay)

        def step(t: jax.Array, carry: Any) -> Any:
            params, state, online = carry
            rows = jax.random.fold_in(key, t)
            batch, *held = (_batch(task, part, rows, t / steps) for part in splits)
            noise = jax.random.fold_in(rows, 1)
            if task.drift:
                losses = [task.mean_loss(params, frozen, part, noise) for part in (batch, *held)]
                online += jnp.stack(losses) / steps
            factor = condition.loss_factor * jnp.where(t == spike_step, SPIKE, 1.0)
            grads = jax.grad(lambda p: factor * task.mean_loss(p, frozen, batch, noise))(params)
            if task.clip:
                grads, _ = optax.clip_by_global_norm(task.clip).update(grads, optax.EmptyState())
            updates, state = tx.update(grads, state, params)
            return optax.apply_updates(params, updates), state, online

        def scored(carry: Any) -> list[Any]:
            return [optax.tree.cast(f(carry[1], carry[0]), task.dtype) for f in trainer.scored]

        def stretch(carry: Any, number: jax.Array) -> Any:
            first, last = (steps * n // task.curve_points for n in (number, number + 1))
            carry = jax.lax.fori_loop(first, last, step, carry)
            sample = jax.tree.map(lambda column: column[:_CURVE_EXAMPLES], splits.validation)
            return carry, jnp.stack([task.mean_loss(p, frozen, sample) for p in scored(carry)])

        carry = params, tx.init(params), jnp.zeros(3)
        if task.curve_points:
            carry, curves = jax.lax.scan(stretch, carry, jnp.arange(task.curve_points))
        else:
            carry = jax.lax.fori_loop(0, steps, step, carry)
            curves = jnp.zeros((0, len(trainer.scored)))
        return scored(carry), (carry[2], curves.T)

    return jax.jit(loop)


def _run(task: Task, trainer: Trainer, rate: float, condition: Condition, seed: int) -> Any:
    key = jax.random.key(1_000 + seed)
    return _loop(task, trainer)(*start(task, seed), splits_of(task), key, rate, condition)


_score = jax.jit(Task.mean_loss, static_argnums=0)


def _final_losses(task: Task, params: Any, frozen: Any) -> list[float]:
    """The training loss is taken on as many examples as the test loss, or more."""
    splits = splits_of(task)
    size = max(len(splits.test[0]), 2_000)
    parts = jax.tree.map(lambda column: column[:size], splits)
    return [float(_score(task, params, frozen, part)) for part in parts]


def train(
    task: Task, trainer: Trainer, rate: float, condition: Condition, seed: int
) -> list[Losses]:
    """Trains once, and returns the losses for each of `trainer.scored`."""
    scored, (online, curves) = _run(task, trainer, rate, condition, seed)
    if task.drift:
        return [Losses(*online.tolist())] * len(scored)
    frozen = start(task, seed)[1]
    return [
        Losses(*_final_losses(task, params, frozen), tuple(curve.tolist()))
        for params, curve in zip(scored, curves, strict=True)
    ]
