"""One training run. Seed, rate and spike are data, so one compilation serves many runs."""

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
from benchmarks.quality.models.pretrained import Pretrained
from benchmarks.quality.recipe import Build, Scored, cosine
from benchmarks.quality.results import Run
from benchmarks.quality.task import Pretraining, Task, splits_of

SPIKE, SPIKE_AT = 1e6, 0.01  # the factor on one loss, and the share of the run before it
_CURVE_EXAMPLES = 128
_init = jax.jit(lambda model, *inputs: model.init(*inputs), static_argnums=0)
_score = jax.jit(Task.mean_loss, static_argnums=0)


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
        (params,), _ = _run(plan.task, adam, plan.rate, seed=0, is_spiked=False)
        FOLDER.mkdir(exist_ok=True)
        unfinished = saved.with_suffix(f".{os.getpid()}")  # another worker may be reading
        unfinished.write_bytes(flax.serialization.to_bytes(params))
        unfinished.replace(saved)
    return jax.device_put(flax.serialization.msgpack_restore(saved.read_bytes()))


@functools.lru_cache(maxsize=3)
def start(task: Task, seed: int) -> tuple[Any, Any]:
    """The params to train, and any that are frozen."""
    key, example = jax.random.key(seed), splits_of(task).train[0][:1]
    if task.pretrain:
        params = _pretrained(task.pretrain)
    elif isinstance(task.model, Pretrained):  # `jit` would compile the weights in
        params = task.model.lazy_init(key, jax.eval_shape(lambda: example))["params"]
    else:
        params = optax.tree.cast(_init(task.model, key, example)["params"], task.dtype)
    return (
        (lora.adapters(params, task.lora_rank, key), params) if task.lora_rank else (params, None)
    )


@functools.partial(jax.jit, static_argnums=0)
def _draws(task: Task, splits: Splits, seed: int) -> tuple[list[jax.Array], jax.Array]:
    """Each step's rows of each split, and its key. In the loop, they are slow to compile."""

    def draw(t: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        key = jax.random.fold_in(jax.random.key(1_000 + seed), t)
        sizes = [len(inputs) for inputs, _ in (splits if task.drift else splits[:1])]
        rows = [jax.random.randint(key, task.batch or 0, 0, size) for size in sizes]
        return rows, jax.random.fold_in(key, 1)

    return jax.vmap(draw)(jnp.arange(task.steps))


def _batch(task: Task, examples: Examples, rows: jax.Array, t: jax.Array) -> Examples:
    batch = (examples[0][rows[t]], examples[1][rows[t]]) if task.batch else examples
    return task.drift(batch, t / task.steps) if task.drift else batch


def _with_master_copy(trainer: Trainer) -> Trainer:
    def build(*arguments: Any) -> optax.GradientTransformation:
        tx = optax.with_extra_args_support(trainer.build(*arguments))

        def init(params: Any) -> Any:
            master = optax.tree.cast(params, jnp.float32)
            return tx.init(master), master

        def update(grads: Any, state: Any, params: Any, **extra: Any) -> Any:
            updates, inner = tx.update(optax.tree.cast(grads, jnp.float32), *state, **extra)
            master = optax.apply_updates(state[1], updates)
            return optax.tree.sub(master, params), (inner, master)

        return optax.GradientTransformationExtraArgs(init, update)

    return Trainer(build, tuple(lambda state, _, f=f: f(*state) for f in trainer.scored))


@functools.lru_cache(maxsize=4)
def _loop(task: Task, trainer: Trainer) -> Callable[..., Any]:
    if trainer.master_copy and task.dtype != jnp.float32:
        trainer = _with_master_copy(trainer)

    def loop(
        params: Any, frozen: Any, splits: Splits, draws: Any, rate: Any, steps: Any, spike_step: Any
    ) -> Any:
        tx = optax.with_extra_args_support(trainer.build(rate, steps, task.weight_decay))

        def step(t: jax.Array, carry: Any) -> Any:
            params, state, online = carry
            batch, *held = (_batch(task, *part, t) for part in zip(splits, draws[0], strict=False))
            noise = draws[1][t]
            if task.drift:
                online += (
                    jnp.stack([task.mean_loss(params, frozen, x, noise) for x in held]) / steps
                )
            factor = jnp.where(t == spike_step, SPIKE, 1.0)
            loss, grads = jax.value_and_grad(
                lambda p: factor * task.mean_loss(p, frozen, batch, noise)
            )(params)
            if task.clip:
                grads, _ = optax.clip_by_global_norm(task.clip).update(grads, optax.EmptyState())
            updates, state = tx.update(grads, state, params, value=loss)
            return optax.apply_updates(params, updates), state, online

        def scored(carry: Any) -> list[Any]:
            return [optax.tree.cast(f(carry[1], carry[0]), task.dtype) for f in trainer.scored]

        def stretch(carry: Any, number: jax.Array) -> Any:
            first, last = (steps * n // task.curve_points for n in (number, number + 1))
            carry = jax.lax.fori_loop(first, last, step, carry)
            sample = jax.tree.map(lambda column: column[:_CURVE_EXAMPLES], splits.validation)
            return carry, jnp.stack([task.mean_loss(p, frozen, sample) for p in scored(carry)])

        carry = params, tx.init(params), jnp.zeros(2)
        if task.curve_points:
            carry, curves = jax.lax.scan(stretch, carry, jnp.arange(task.curve_points))
        else:
            carry = jax.lax.fori_loop(0, steps, step, carry)
            curves = jnp.zeros((0, len(trainer.scored)))
        return scored(carry), (carry[2], curves.T)

    return jax.jit(loop)


def _run(task: Task, trainer: Trainer, rate: float, seed: int, is_spiked: bool) -> Any:
    splits, spike_step = splits_of(task), round(SPIKE_AT * task.steps) if is_spiked else -1
    run = _draws(task, splits, seed), rate, task.steps, spike_step
    return _loop(task, trainer)(*start(task, seed), splits, *run)


def train(task: Task, trainer: Trainer, rate: float, seed: int, is_spiked: bool) -> list[Run]:
    """Trains once, and returns the losses for each of `trainer.scored`."""
    scored, (online, curves) = _run(task, trainer, rate, seed, is_spiked)
    if task.drift:
        return [Run(*online.tolist())] * len(scored)
    frozen, held = start(task, seed)[1], splits_of(task)[1:]
    return [
        Run(*(float(_score(task, params, frozen, part)) for part in held), tuple(curve.tolist()))
        for params, curve in zip(scored, curves, strict=True)
    ]
