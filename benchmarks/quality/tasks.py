"""The tasks, by regime."""

from functools import partial

import jax.numpy as jnp
import optax

from benchmarks.quality import drift
from benchmarks.quality.data import equations, images, tabular, text
from benchmarks.quality.data.images import fashion
from benchmarks.quality.losses import (
    divergence,
    models_own,
    negative_elbo,
    poisson_deviance,
    squared_error,
)
from benchmarks.quality.models.embeddings import BagOfWords, Factorised
from benchmarks.quality.models.fields import FourierFeatures, Rod, Sine, String
from benchmarks.quality.models.generative import VAE, Diffusion, FlowMatching, Posterior
from benchmarks.quality.models.plain import CNN, MLP, Linear
from benchmarks.quality.models.sequences import GPT, Recurrent, Transformer, VisionTransformer
from benchmarks.quality.task import Pretraining, Task

_aside = partial(Task, set_aside=True)
_new_testament = partial(text.bible, "new")
_OLD_TESTAMENT = Pretraining(
    "old-testament", Task(Transformer(), partial(text.bible, "old"), 6_000, 8), rate=1e-2
)
_UPRIGHT = Pretraining("upright", Task(MLP((128, 128)), fashion, 6_000, 64), rate=3e-3)

REGIMES = {
    "convex": {
        "logistic": Task(Linear(2), tabular.shuttle, 4_000, 64),
        "least-squares": Task(Linear(1), tabular.diabetes, 4_000, 32, squared_error),
        "poisson": Task(Linear(1), tabular.doctor_visits, 4_000, 32, poisson_deviance),
        "softmax": Task(Linear(7), tabular.image_segments, 2_000, 32),
        "ill-conditioned": Task(Linear(1), tabular.diamonds_raw, 10_000, 64, squared_error),
        "bag-of-words": _aside(
            BagOfWords(text.VOCABULARY, text.BOOKS), text.verses_by_book, 1_500, 32
        ),
    },
    "image networks": {
        "mlp-wide": Task(MLP((256, 256)), fashion, 1_200, 64),
        "mlp-deep": Task(MLP((48,) * 8), fashion, 2_000, 64),
        "mlp-raw": Task(MLP((96, 96)), partial(fashion, 255.0), 2_000, 64),
        "mlp-long": Task(MLP((48, 48)), fashion, 20_000, 16),
        "cnn": Task(CNN(), fashion, 1_200, 32),
        "autoencoder": Task(
            MLP((96, 16, 96), 196), images.fashion_unlabelled, 2_000, 32, squared_error
        ),
    },
    "sequence models": {
        "transformer": Task(Transformer(), text.bible, 1_500, 8),
        "gru": Task(Recurrent(), text.bible, 1_000, 8),
        "gpt": Task(GPT(len(text.ALPHABET), 32, 2, 2), text.bible, 1_500, 8, weight_decay=0.1),
        "vit": _aside(VisionTransformer(), fashion, 1_500, 32, weight_decay=0.05),
    },
    "large batches": {
        "batch-1024": Task(MLP((64, 64)), fashion, 800, 1_024),
        "batch-2048": _aside(MLP((48, 48), 1), tabular.diamonds, 800, 2_048, squared_error),
    },
    "short runs and fine-tuning": {
        "100-steps": Task(MLP((128, 128)), fashion, 100, 128),
        "fine-tune": Task(Transformer(), _new_testament, 400, 8, pretrain=_OLD_TESTAMENT),
        "lora": Task(
            MLP((128, 128)), images.fashion_upside_down, 500, 32, pretrain=_UPRIGHT, lora_rank=4
        ),
        "lora-text": _aside(
            Transformer(), _new_testament, 500, 8, pretrain=_OLD_TESTAMENT, lora_rank=4
        ),
    },
    "embeddings": {
        "word-pairs": Task(
            Factorised((text.VOCABULARY,) * 2),
            text.word_pairs,
            3_000,
            256,
            optax.sigmoid_binary_cross_entropy,
        ),
        "ratings": _aside(
            Factorised((671, 9_066), 8), tabular.film_ratings, 3_000, 128, squared_error
        ),
    },
    "generative and Bayesian": {
        "vae": Task(VAE(), images.fashion_binary, 2_000, 64, models_own),
        "flow": Task(FlowMatching(), images.digits_unlabelled, 2_000, 64, models_own),
        "variational": Task(Posterior(), tabular.tumours, 3_000, None, negative_elbo),
        "diffusion": _aside(Diffusion(), images.fashion_thumbnails, 2_000, 32, models_own),
    },
    "easy to overfit": {
        "memorise": Task(MLP((128, 128)), partial(images.digits, parts=3), 3_000, 32),
        "noisy-labels": Task(MLP((96, 96)), images.fashion_mislabelled, 3_000, 64, divergence),
    },
    "awkward params": {
        "bf16": Task(MLP((96, 96)), fashion, 3_000, 32, dtype=jnp.bfloat16),
        "idle-params": Task(FourierFeatures(), images.pagoda, 2_000, 128, squared_error),
    },
    "changing": {
        "new-pixels": Task(MLP((64, 64)), fashion, 4_000, 32, drift=drift.pixels_permuted),
        "new-labels": _aside(MLP((64, 64)), images.digits, 5_000, 16, drift=drift.labels_permuted),
    },
    "no noise": {
        "pinn": Task(
            String(), equations.loaded_string, 6_000, None, squared_error, in_decades=True
        ),
        "sine": Task(Sine(), images.flower_thumbnail, 800, None, squared_error, in_decades=True),
        "pinn-heat": _aside(
            Rod(), equations.heated_rod, 3_000, None, squared_error, in_decades=True
        ),
    },
}
TASKS = {name: task for tasks in REGIMES.values() for name, task in tasks.items()}
