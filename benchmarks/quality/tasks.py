"""The tasks, by regime."""

import dataclasses
from functools import partial

import jax.numpy as jnp
import optax

from benchmarks.quality import drift
from benchmarks.quality.data import equations, images, tabular, text
from benchmarks.quality.data.hub import Tokens
from benchmarks.quality.data.images import fashion
from benchmarks.quality.data.splits import unlabelled
from benchmarks.quality.losses import (
    divergence,
    models_own,
    negative_elbo,
    poisson_deviance,
    squared_error,
)
from benchmarks.quality.models.embeddings import BagOfWords, Factorised
from benchmarks.quality.models.fields import FourierFeatures, Rod, Sine, Spring, String
from benchmarks.quality.models.generative import VAE, Diffusion, FlowMatching, Posterior
from benchmarks.quality.models.plain import CNN, MLP, Linear
from benchmarks.quality.models.pretrained import Bert, Pretrained, Pythia, ResNet18
from benchmarks.quality.models.sequences import GPT, Recurrent, Transformer, VisionTransformer
from benchmarks.quality.task import Pretraining, Task

_new_testament = partial(text.bible, "new")
_OLD_TESTAMENT = Pretraining(
    "old-testament", Task(Transformer(), partial(text.bible, "old"), 6_000, 8), rate=1e-2
)
_UPRIGHT = Pretraining("upright", Task(MLP((128, 128)), fashion, 6_000, 64), rate=3e-3)

_letters = partial(tabular.mlbench, "LetterRecognition", "lettr")
# Their losses differ widely from seed to seed.
_exact = partial(Task, batch=None, loss=squared_error, in_decades=True, seeds=5)
_fine_tune = partial(Task, seeds=2, tuning_seeds=1, first_rate=1e-4)
_lora = partial(_fine_tune, lora_rank=8, first_rate=1e-3)


def _on(tokens: Tokens, model: type, layers: int, classes: int | None = None) -> tuple:
    return model(tokens.checkpoint, layers, classes, tokens.vocabulary), tokens.splits


_MINILM, _PYTHIA = "sentence-transformers/all-MiniLM-L6-v2", "EleutherAI/pythia-14m"
_NOUNS = _on(Tokens(_MINILM, text.definitions, 16, 2_000, 512), Bert, 2, text.KINDS_OF_NOUN)
_VERSES = _on(Tokens(_PYTHIA, text.bible_prose, 32, 1_600, 256), Pythia, 6)
_SAYINGS = _on(Tokens(_PYTHIA, text.sayings, 64, 200, 128), Pythia, 6)
_RESNET = ResNet18("timm/resnet18.a1_in1k", 2, 10)

REGIMES = {
    "pretrained": {
        "minilm-head": _fine_tune(*_NOUNS, 200, 8),
        "minilm-lora": _lora(*_NOUNS, 200, 8),
        "pythia": _fine_tune(*_VERSES, 200, 4),
        "pythia-lora": _lora(*_VERSES, 200, 4),
        "pythia-little": _fine_tune(*_SAYINGS, 100, 2, first_rate=1e-5),
        "resnet-head": _fine_tune(_RESNET, images.fashion_in_colour, 200, 16),
    },
    "convex": {
        "logistic": Task(Linear(2), tabular.shuttle, 4_000, 64),
        "least-squares": Task(Linear(1), tabular.diabetes, 4_000, 32, squared_error),
        "poisson": Task(Linear(1), tabular.doctor_visits, 4_000, 32, poisson_deviance),
        "softmax": Task(Linear(7), tabular.image_segments, 2_000, 32),
        "ill-conditioned": Task(Linear(1), tabular.diamonds_raw, 10_000, 64, squared_error),
        "bag-of-words": Task(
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
        "vit": Task(VisionTransformer(), fashion, 1_500, 32, weight_decay=0.05),
    },
    "large batches": {
        "batch-1024": Task(MLP((64, 64)), fashion, 800, 1_024),
        "batch-2048": Task(MLP((48, 48), 1), tabular.diamonds, 800, 2_048, squared_error),
    },
    "short runs and fine-tuning": {
        "100-steps": Task(MLP((128, 128)), fashion, 100, 128),
        "fine-tune": Task(Transformer(), _new_testament, 400, 8, pretrain=_OLD_TESTAMENT),
        "lora": Task(
            MLP((128, 128)), images.fashion_upside_down, 500, 32, pretrain=_UPRIGHT, lora_rank=4
        ),
        "lora-text": Task(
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
        "ratings": Task(
            Factorised((671, 9_066), 8), tabular.film_ratings, 3_000, 128, squared_error
        ),
    },
    "generative and Bayesian": {
        "vae": Task(VAE(), images.fashion_binary, 2_000, 64, models_own),
        "flow": Task(FlowMatching(), images.digits_unlabelled, 2_000, 64, models_own),
        "variational": Task(Posterior(), tabular.tumours, 3_000, None, negative_elbo),
        "diffusion": Task(Diffusion(), images.fashion_thumbnails, 2_000, 32, models_own),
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
        "new-labels": Task(MLP((64, 64)), images.digits, 5_000, 16, drift=drift.labels_permuted),
    },
    "no noise": {
        "pinn": _exact(String(), equations.loaded_string, 6_000),
        "sine": _exact(Sine(), images.flower_thumbnail, 800),
        "pinn-heat": _exact(Rod(), partial(equations.no_residual, 2, 16), 3_000),
    },
}

_TOPICS = Tokens("intfloat/e5-small-v2", text.quotations, 24, 2_000, 512)
_JOKES = Tokens("EleutherAI/pythia-31m", text.quotations_prose, 32, 1_000, 192)
SET_ASIDE = {
    "e5-head": _fine_tune(*_on(_TOPICS, Bert, 2, len(text.TOPICS)), 150, 8),
    "pythia-31m": _fine_tune(*_on(_JOKES, Pythia, 6), 120, 4),
    "dna": Task(Linear(3), partial(tabular.mlbench, "DNA", "Class"), 1_500, 16),
    "letters": Task(MLP((96, 96), 26), _letters, 1_500, 128),
    "quotations": Task(
        GPT(len(text.FULL_ALPHABET), 48, 1, 3),
        text.quotations_as_printed,
        1_200,
        8,
        weight_decay=0.1,
    ),
    "satellite-flow": Task(
        FlowMatching(),
        lambda: unlabelled(tabular.mlbench("Satellite", "classes")),
        1_500,
        32,
        models_own,
    ),
    "new-letters": Task(
        MLP((64, 64), 26), _letters, 4_000, 32, drift=partial(drift.labels_permuted, classes=26)
    ),
    "pinn-spring": _exact(Spring(), partial(equations.no_residual, 1, 96), 3_000),
}

TASKS = {name: task for tasks in REGIMES.values() for name, task in tasks.items()}
TASKS |= {name: dataclasses.replace(task, set_aside=True) for name, task in SET_ASIDE.items()}
PRETRAINED = [name for name, task in TASKS.items() if isinstance(task.model, Pretrained)]
SMALL = [name for name in TASKS if name not in PRETRAINED]
CHANGING = [name for name, task in TASKS.items() if task.drift]
_NO_NETWORK = [*REGIMES["convex"], *REGIMES["embeddings"], "variational"]
# The tasks on which defaults are chosen, as they are averaged.
GROUPS = {
    "with noise": [name for name in SMALL if name not in (*SET_ASIDE, *REGIMES["no noise"])],
    "without noise": list(REGIMES["no noise"]),
    "pretrained": list(REGIMES["pretrained"]),
}
# Those that are scored at their end, and so can be scored earlier.
NETWORKS = [name for name in GROUPS["with noise"] if not (name in _NO_NETWORK or TASKS[name].drift)]
