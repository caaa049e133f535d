"""Real Flax models on real data."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits

import optax_leashed as ol

IMAGES, LABELS = load_digits(return_X_y=True)
IMAGES = (IMAGES / 16).astype("float32")
each = pytest.mark.parametrize(
    "tx", [ol.leashed(), ol.leashed_adam(), ol.leashed_cocob()], ids=["leashed", "adam", "cocob"]
)


def loss(logits):
    return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS[:1200]).mean()


def held_out_accuracy(predict):
    return (predict(IMAGES[1200:]).argmax(-1) == LABELS[1200:]).mean()


@each
def test_linen_trains(tx):
    model = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(10)])
    tx = optax.chain(optax.add_decayed_weights(1e-4), tx)
    state = TrainState.create(apply_fn=None, params=model.init(jax.random.key(0), IMAGES), tx=tx)

    def step(_, state):
        grads = jax.grad(lambda params: loss(model.apply(params, IMAGES[:1200])))(state.params)
        return state.apply_gradients(grads=grads)

    state = jax.lax.fori_loop(0, 300, step, state)
    assert held_out_accuracy(lambda x: model.apply(ol.eval_params(state, state.params), x)) > 0.88


def nnx_pair(tx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs))
    return model, nnx.Optimizer(model, tx, wrt=nnx.Param)


@nnx.jit
def nnx_step(model, optimizer):
    optimizer.update(model, nnx.grad(lambda model: loss(model(IMAGES[:1200])))(model))


@pytest.mark.slow
@each
def test_nnx_trains_and_resumes_bit_for_bit(tx, tmp_path):
    original, from_orbax, from_flax = nnx_pair(tx), nnx_pair(tx), nnx_pair(tx)
    for _ in range(290):
        nnx_step(*original)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", nnx.state(original))
        checkpointer.wait_until_finished()
        nnx.update(from_orbax, checkpointer.restore(tmp_path / "saved", nnx.state(from_orbax)))
    saved = serialization.to_bytes(nnx.to_pure_dict(nnx.state(original)))
    nnx.update(from_flax, serialization.from_bytes(nnx.to_pure_dict(nnx.state(from_flax)), saved))
    for _ in range(10):
        for pair in (original, from_orbax, from_flax):
            nnx_step(*pair)
    chex.assert_trees_all_equal(*(nnx.state(pair) for pair in (original, from_orbax, from_flax)))

    model, optimizer = original
    nnx.update(model, ol.eval_params(optimizer, nnx.state(model, nnx.Param)))
    assert held_out_accuracy(model) > 0.88
    assert jnp.isfinite(ol.diagnostics(optimizer)["wealth"])
