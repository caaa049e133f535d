"""Ways in which a batch changes as the run goes on. `progress` goes from 0 to 1."""

import jax
import jax.numpy as jnp

from benchmarks.quality.data.splits import Examples


def _shuffled(size: int, progress: jax.Array, times: int) -> jax.Array:
    period = jnp.floor(progress * times).astype(int)
    orders = jax.vmap(lambda key: jax.random.permutation(key, size))
    with jax.ensure_compile_time_eval():
        table = orders(jax.random.split(jax.random.key(0), times))
    return table[period]


def pixels_permuted(batch: Examples, progress: jax.Array) -> Examples:
    images, labels = batch
    return images[:, _shuffled(images.shape[1], progress, times=16)], labels


def labels_permuted(batch: Examples, progress: jax.Array, classes: int = 10) -> Examples:
    images, labels = batch
    return images, _shuffled(classes, progress, times=10)[labels]
