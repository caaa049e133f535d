"""A network that an earlier release was training goes on with no jump in its loss.

Each file holds the `params` and `state` after 1,000 steps of `fit` on `curve_loss`.
"""

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.random import fold_in

import optax_leashed as ol
from tests.test_upgrade import load
from tests.tuner.test_regimes import SEEDS, curve_loss, layers

pytestmark = pytest.mark.slow

TRAINING = {
    "0.1-network-leashed_adam": ol.leashed_adam(),
    "0.1-network-tune_scale": ol.tune_scale(optax.adam(1.0)),
    "0.2-network-leashed_adam": ol.leashed_adam(),
    "0.2-network-tune_scale": ol.tune_scale(optax.adam(1.0)),
}


@jax.jit
def held_out_loss(params):
    keys = jax.random.split(SEEDS[2], 30)
    return jax.vmap(lambda key: curve_loss(params, key, 0))(keys).mean()


@pytest.mark.parametrize("name", TRAINING)
def test_the_loss_does_not_jump_and_goes_on_falling(name):
    tx, saved = TRAINING[name], load(name)
    layout = jax.tree.structure({"used": layers(SEEDS[0], 1, 32, 32, 1)})
    params = layout.unflatten(map(jnp.asarray, jax.tree.leaves(saved["params"])))
    state = ol.upgrade(saved["state"], tx, params)
    step_size = optax.tree.get(saved["state"], "step_size")
    assert ol.diagnostics(state)["step_size"] == step_size

    def step(carry, t):
        params, state = carry
        grads = jax.grad(curve_loss)(params, fold_in(SEEDS[1], t), t)
        updates, new = tx.update(grads, state, params)
        loss = held_out_loss(ol.eval_params(state, params))
        return (optax.apply_updates(params, updates), new), loss

    losses = jax.lax.scan(step, (params, state), jnp.arange(1_000, 2_000))[1]
    assert losses.max() < 1.05 * losses[0]
    assert losses[-1] < losses[0]
