"""Our peers and pretrained models give what scripts/record_references.py got from PyTorch's."""

import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.quality import peers
from benchmarks.quality.data import hub
from benchmarks.quality.models.pretrained import GPT2, Bert, Pythia, ResNet18
from benchmarks.quality.peers.schedule_free_plus import schedule_free_plus

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())
PEERS = {
    "ScheduleFree+, defaults": peers.SCHEDULE_FREE_PLUS["defaults"].build(1.0, 40, 0.0, 0.0, 0.0),
    "ScheduleFree+, warm-up": schedule_free_plus(
        lambda t: jnp.minimum(1, (t + 1) / 2),
        weight_decay=0.2,
        power=1,
        unaveraged_steps=4,
        annealing_steps=40,
    ),
    "ScheduleFree+, smoothed": schedule_free_plus(size_decay=0.9),
    "SOAP": optax.chain(peers.scale_by_soap(), optax.scale(-0.05)),
}


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_ends_where_pytorchs_does(name, x64):
    def step(t, carry):
        w, state = carry
        target = jnp.sin(jnp.arange(9.0).reshape(3, 3) ** 2 + t)
        loss, grads = jax.value_and_grad(lambda w: jnp.mean((w - target) ** 2))(w)
        updates, state = PEERS[name].update(grads, state, w, value=loss)
        return w + updates, state

    w, state = jax.lax.fori_loop(
        0, 40, step, (jnp.ones((3, 3)), PEERS[name].init(jnp.ones((3, 3))))
    )
    np.testing.assert_allclose(getattr(state, "average", w).ravel(), REFERENCES[name], atol=1e-5)


def outputs_of(model, inputs):
    params = model.lazy_init(jax.random.key(0), jax.eval_shape(lambda: inputs))
    return jax.jit(model.apply)(params, inputs)


PYTHIA = Pythia("EleutherAI/pythia-14m", 6)
MODELS = [
    Bert("sentence-transformers/all-MiniLM-L6-v2", 6),
    Bert("intfloat/e5-small-v2", 12),
    PYTHIA,
    Pythia("EleutherAI/pythia-31m", 6),
    GPT2("distilbert/distilgpt2", 6),
    ResNet18("timm/resnet18.a1_in1k", 4),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.checkpoint)
def test_a_whole_model_gives_pytorchs_outputs(model):
    reference = REFERENCES[model.checkpoint]
    if isinstance(model, ResNet18):
        image = jnp.sin(jnp.arange(28 * 28 * 3.0).reshape(1, 28, 28, 3))
        outputs = outputs_of(model, image).reshape(8, 64).sum(1)
    else:
        outputs = outputs_of(model, jnp.array(reference["tokens"]))
    if isinstance(model, Pythia | GPT2):
        outputs = jax.nn.log_softmax(outputs)[:, ::3]
    np.testing.assert_allclose(outputs[..., :8].ravel(), reference["outputs"], 1e-3, 1e-4)


@pytest.mark.slow
def test_a_cut_vocabulary_keeps_the_logits_of_its_tokens():
    text = partial(" ".join, map(str, range(100)))
    tokens = hub.Tokens(PYTHIA.checkpoint, text, length=4, training=4, held=2)
    (whole, _), (cut, targets) = tokens.splits(renumbered=False).test, tokens.splits().test
    np.testing.assert_array_equal(cut[:, 1:], targets[:, :-1])
    expected = outputs_of(PYTHIA, whole)[..., tokens.vocabulary()]
    found = outputs_of(PYTHIA.clone(vocabulary=tokens.vocabulary), cut)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-3)
