"""Trains a Flax model on a mesh. As a script, it is one process of two on loopback."""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_leashed as ol

OPTIMIZERS = {
    "leashed": ol.leashed(),
    "leashed_adam": ol.leashed_adam(initial_wealth=1e-3),
    "leashed_soap": ol.leashed_soap(initial_wealth=1e-3),
    "leashed_cocob": ol.leashed_cocob(),
}


def place(tree, devices, spec):
    sharding = NamedSharding(Mesh(np.array(devices), ("x",)), spec)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(
            leaf.shape, sharding, np.asarray(leaf).__getitem__
        ),
        tree,
    )


def train(tx, devices, param_spec):
    """Returns the losses of 20 steps, with the batch cut across the devices."""
    model, rng = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(8)]), np.random.default_rng(0)
    inputs = rng.standard_normal((32, 8), np.float32)
    params = place(model.init(jax.random.key(0), inputs), devices, param_spec)

    @jax.jit
    def losses(params, inputs):
        def step(carry, _):
            params, state = carry
            loss, grads = jax.value_and_grad(
                lambda params: jnp.mean((model.apply(params, inputs) - inputs) ** 2)
            )(params)
            updates, state = tx.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), loss

        return jax.lax.scan(step, (params, tx.init(params)), length=20)[1]

    return np.asarray(losses(params, place(inputs, devices, P("x"))))


if __name__ == "__main__":
    address, rank, output = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert jax.device_count() == 4
    np.savez(output, **{name: train(tx, jax.devices(), P("x")) for name, tx in OPTIMIZERS.items()})
