"""What `benchmarks.speed` times: trees of params, and whole training steps."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import large
from benchmarks.quality.models.plain import MLP


class Problem(NamedTuple):
    params: Any
    inputs: list[Any]  # two, to alternate between
    gradient: Callable[[Any, Any], Any]  # of the params and an input


class Case(NamedTuple):
    problem: Callable[[], Problem]
    is_batched: bool = False
    at_once: int | None = None  # how many optimizers fit in memory beside Adam
    without: tuple[str, ...] = ()
    rounds: int = 11
    has_matrices: bool = False  # it times the optimizers that multiply matrices


def _random(shapes: Iterable[tuple[int, ...]], seed: int) -> list[jax.Array]:
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.random(shape, np.float32) - 0.5) for shape in shapes]


def _given_gradients(shapes: list[tuple[int, ...]]) -> Problem:
    return Problem(_random(shapes, 0), [_random(shapes, 1), _random(shapes, 2)], lambda _, g: g)


def update_only(shapes: list[tuple[int, ...]], seeds: int | None = None, **options: Any) -> Case:
    shapes = [(seeds, *shape) for shape in shapes] if seeds else shapes
    return Case(functools.partial(_given_gradients, shapes), bool(seeds), **options)


def gpt2_shapes(width: int, layers: int, tokens: int, places: int) -> list[tuple[int, ...]]:
    norm = [(width,), (width,)]
    products = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    block = [*norm, *norm, *products, *(shape[1:] for shape in products)]
    return [(tokens, width), (places, width), *block * layers, *norm]


def _mlp_step(widths: tuple[int, ...], batch: int, inputs: int) -> Problem:
    model, batches = MLP(widths), _random([(batch, inputs)] * 2, 1)
    gradient = jax.grad(lambda params, x: jnp.mean((model.apply(params, x) - x[:, :10]) ** 2))
    return Problem(model.init(jax.random.key(0), batches[0]), batches, gradient)


def _transformer_step(batch: int = large.TASKS["large"].batch) -> Problem:
    task, key = large.TASKS["large"], jax.random.key(0)
    texts = jax.random.randint(key, (2, batch, 65), 0, task.model.alphabet)
    batches = [(text[:, :-1], text[:, 1:]) for text in texts]
    gradient = jax.grad(lambda params, batch: task.mean_loss(params, None, batch))
    return Problem(task.model.init(key, batches[0][0])["params"], batches, gradient)


SMALL_NETWORK = [(64, 32), (32,), (32, 10), (10,)]
LARGE = "10 leaves of 1e6"
TREE = "GPT-2's tree: 12 layers, 148 leaves, 1e7 params"
SEEDS = "1,024 seeds of 2,410 params"
WHOLE = "Whole step of the larger transformer"
SMALL = "Whole step of an MLP, 2.9e6 params, batch 128"
TINY = "Whole step of an MLP, 13,000 params, batch 32"
MANY = "96 leaves of 1e4"
CROWD = "1,000 leaves of 1,024"
HUGE = "100 leaves of 1e6"
MATRICES = {n: f"The larger transformer, batch {n}, with matrix optimizers" for n in (1, 12, 48)}
_SLOW = ("COCOB", "leashed, leaf", "leashed, coordinate")
_SLOW_TO_COMPILE = ("leashed", "leashed_cocob", "guaranteed Adam")

CASES = {
    LARGE: update_only([(1000, 1000)] * 10),
    TREE: update_only(gpt2_shapes(256, 12, 2048, 256)),
    SEEDS: update_only(SMALL_NETWORK, seeds=1024),
    WHOLE: Case(_transformer_step, rounds=25),  # the optimizers differ by a few percent
    SMALL: Case(functools.partial(_mlp_step, (1024, 1024, 1024), 128, 784)),
    MANY: update_only([(100, 100)] * 96),
    HUGE: update_only([(1000, 1000)] * 100, at_once=1, without=_SLOW, rounds=5),
    **{
        name: Case(functools.partial(_transformer_step, batch), rounds=9, has_matrices=True)
        for batch, name in MATRICES.items()
    },
    TINY: Case(functools.partial(_mlp_step, (64, 64, 64), 32, 64), rounds=500),
    CROWD: update_only([(32, 32)] * 1000, without=_SLOW + _SLOW_TO_COMPILE, rounds=9),
}
