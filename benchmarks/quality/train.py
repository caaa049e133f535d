"""One training run. Seed, rate, options and spike are data, so one compilation serves many runs."""

import functools
import os
from collections.abc import Callable
from typing import Any

import flax.serialization
import jax
import jax.numpy as jnp
import optax

from benchmarks.quality.data.debian import FOLDER
from benchmarks.quality.data.splits import Examples, Splits
from benchmarks.quality.models import lora
from benchmarks.quality.models.pretrained import Pretrained
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.results import Run
from benchmarks.quality.task import Pretraining, Task, splits_of

SPIKE, SPIKE_AT = 1e6, 0.01  # the factor on one loss, and the share of the run before it
_CURVE_EXAMPLES = 128
_init = jax.jit(lambda model, *inputs: model.init(*inputs), static_argnums=0)
_score = jax.jit(Task.mean_loss, static_argnums=0)


@functools.cache
def _pretrained(plan: Pretraining) -> Any:
    saved = FOLDER / f"{plan.name}.msgpack"
    if not saved.exists():
        adam = Recipe(lambda rate, steps, _: optax.adam(optax.cosine_decay_schedule(rate, steps)))
        (params,), _ = _loop(plan.task, (adam,), False)(*_inputs(plan.task, 0), plan.rate, (), -1)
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


def _with_master_copy(tx: optax.GradientTransformationExtraArgs) -> Any:
    def init(params: Any) -> Any:
        master = optax.tree.cast(params, jnp.float32)
        return tx.init(master), master

    def update(grads: Any, state: Any, params: Any, **extra: Any) -> Any:
        updates, inner = tx.update(optax.tree.cast(grads, jnp.float32), *state, **extra)
        master = optax.apply_updates(state[1], updates)
        return optax.tree.sub(master, params), (inner, master)

    return optax.GradientTransformationExtraArgs(init, update)


@functools.lru_cache(maxsize=4)
def _loop(task: Task, recipes: tuple[Recipe, ...], master_copy: bool) -> Callable[..., Any]:
    """The recipes have one `build`."""
    steps, has_master = task.steps, master_copy and task.dtype != jnp.float32

    def loop(
        params: Any, frozen: Any, splits: Splits, draws: Any, rate: Any, options: Any, spike: Any
    ) -> Any:
        tx = recipes[0].build(rate, steps, task.weight_decay, *options)
        tx = optax.with_extra_args_support(tx)
        tx = _with_master_copy(tx) if has_master else tx

        def step(t: jax.Array, carry: Any) -> Any:
            params, state, online = carry
            batch, *held = (_batch(task, *part, t) for part in zip(splits, draws[0], strict=False))
            noise = draws[1][t]
            if task.drift:
                online += (
                    jnp.stack([task.mean_loss(params, frozen, x, noise) for x in held]) / steps
                )
            factor = jnp.where(t == spike, SPIKE, 1.0)
            loss, grads = jax.value_and_grad(
                lambda p: factor * task.mean_loss(p, frozen, batch, noise)
            )(params)
            if task.clip:
                grads, _ = optax.clip_by_global_norm(task.clip).update(grads, optax.EmptyState())
            updates, state = tx.update(grads, state, params, value=loss)
            return optax.apply_updates(params, updates), state, online

        def scored(carry: Any) -> list[Any]:
            state, params = carry[1] if has_master else (carry[1], carry[0])
            return [optax.tree.cast(r.scored(state, params), task.dtype) for r in recipes]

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
            curves = jnp.zeros((0, len(recipes)))
        return scored(carry), (carry[2], curves.T)

    return jax.jit(loop)


def _inputs(task: Task, seed: int) -> tuple[Any, ...]:
    return *start(task, seed), splits_of(task), _draws(task, splits_of(task), seed)


def train(
    task: Task,
    forms: dict[str, Recipe],
    form: str,
    rate: float,
    seed: int = 0,
    is_spiked: bool = False,
    master_copy: bool = False,
) -> dict[str, Run]:
    """Trains in `form`, and returns the losses of every form that takes the same path.

    A master copy holds half-precision params in float32, as in mixed-precision training.
    """
    build, options = forms[form].build, forms[form].options
    kin = {name: recipe for name, recipe in forms.items() if recipe.build is build}
    _, frozen, (_, *held), _ = inputs = _inputs(task, seed)
    spike = round(SPIKE_AT * task.steps) if is_spiked else -1
    loop = _loop(task, tuple(kin.values()), master_copy)
    scored, (online, curves) = loop(*inputs, rate, options, spike)

    def run(params: Any, curve: jax.Array) -> Run:
        losses = online if task.drift else (_score(task, params, frozen, part) for part in held)
        return Run(*map(float, losses), tuple(curve.tolist()))

    ends = zip(kin, scored, curves, strict=True)
    return {name: run(*end) for name, *end in ends if kin[name].options == options}
