"""The tasks: a model, its data, its loss and the length of a run."""

import dataclasses
from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import xlogy

from benchmarks.quality import data
from benchmarks.quality.models import CNN, MLP, Linear, Recurrent, Transformer


def squared_error(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return (outputs.reshape(targets.shape) - targets) ** 2


def poisson_deviance(outputs: jax.Array, counts: jax.Array) -> jax.Array:
    # The deviance, unlike the log-likelihood, is positive, so its ratios mean something.
    log_rate = outputs[:, 0]
    return 2 * (jnp.exp(log_rate) - counts * (log_rate + 1) + xlogy(counts, counts))


@dataclasses.dataclass(frozen=True)
class Task:
    model: nn.Module
    load: Callable[[], data.Splits]
    steps: int
    batch: int
    loss: Callable[[jax.Array, jax.Array], jax.Array] = (
        optax.softmax_cross_entropy_with_integer_labels
    )
    pretrain: "Task | None" = None
    # A task set aside took no part in choosing our defaults.
    set_aside: bool = False

    @property
    def needs_download(self) -> bool:
        return not isinstance(self.model, Linear)


_OLD_TESTAMENT = Task(Transformer(), partial(data.bible, "old"), 6_000, 8)

TASKS = {
    "logistic": Task(Linear(2), data.shuttle, 4_000, 64),
    "least-squares": Task(Linear(1), data.diabetes, 4_000, 32, squared_error),
    "poisson": Task(Linear(1), data.doctor_visits, 4_000, 32, poisson_deviance),
    "mlp-wide": Task(MLP((256, 256)), data.fashion, 1_200, 64),
    "mlp-deep": Task(MLP((48,) * 8), data.fashion, 2_000, 64),
    "mlp-raw": Task(MLP((96, 96)), partial(data.fashion, 255.0), 2_000, 64),
    "mlp-long": Task(MLP((48, 48)), data.fashion, 20_000, 16),
    "cnn": Task(CNN(), data.fashion, 1_200, 32),
    "transformer": Task(Transformer(), data.bible, 1_500, 8),
    "fine-tune": Task(Transformer(), partial(data.bible, "new"), 400, 8, pretrain=_OLD_TESTAMENT),
    "softmax": Task(Linear(7), data.image_segments, 2_000, 32, set_aside=True),
    "autoencoder": Task(
        MLP((96, 16, 96), 196), data.fashion_unlabelled, 2_000, 32, squared_error, set_aside=True
    ),
    "gru": Task(Recurrent(), data.bible, 1_000, 8, set_aside=True),
}
