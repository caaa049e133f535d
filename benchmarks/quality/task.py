"""What a task is: a model, its data, its loss and the length of a run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from benchmarks.quality.data.splits import Examples, Splits
from benchmarks.quality.models import lora


@dataclasses.dataclass(frozen=True)
class Task:
    model: nn.Module
    load: Callable[[], Splits]
    steps: int
    batch: int | None  # None: every example in every step
    loss: Callable[[Any, jax.Array], jax.Array] = optax.softmax_cross_entropy_with_integer_labels
    pretrain: "Pretraining | None" = None
    lora_rank: int | None = None
    weight_decay: float = 0.0
    clip: float | None = None
    dtype: Any = jnp.float32
    # A task that drifts is scored by its online loss.
    drift: Callable[[Examples, jax.Array], Examples] | None = None
    curve_points: int = 0
    seeds: int = 3
    tuning_seeds: int | None = None  # if fewer choose a form and a rate
    first_rate: float = 1e-2  # where a search starts
    # Its losses span orders of magnitude, so it is reported apart.
    in_decades: bool = False
    # No default is chosen on it: an optimizer runs on it only once it is frozen for a release.
    set_aside: bool = False

    def mean_loss(
        self, params: Any, frozen: Any, examples: Examples, noise: jax.Array | None = None
    ) -> jax.Array:
        """With no `noise`, it is being scored: every optimizer then meets the same draws."""
        if self.lora_rank:
            params = lora.merged(frozen, params)
        fixed = jax.random.key(0)
        rngs = {"noise": fixed, "scoring": fixed} if noise is None else {"noise": noise}
        outputs, _ = self.model.apply(
            {"params": params}, examples[0], rngs=rngs, mutable=["batch_stats"]
        )
        return self.loss(outputs, examples[1]).mean()


@dataclasses.dataclass(frozen=True)
class Pretraining:
    """Adam with cosine decay. Every seed then starts from it, as users of a published model do."""

    name: str
    task: Task
    rate: float


@functools.cache
def splits_of(task: Task) -> Splits:
    return jax.device_put(task.load())
