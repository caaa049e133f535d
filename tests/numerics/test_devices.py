"""Meshes and processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import optax_leashed as ol
from tests.contract.subjects import advance, gradients, run, start
from tests.sharded_model import OPTIMIZERS, place, train

pytestmark = pytest.mark.slow

each = pytest.mark.parametrize("tx", OPTIMIZERS.values(), ids=OPTIMIZERS)


def state_specs(tx, state):
    return optax.tree.map_params(tx, lambda _: P("x"), state, transform_non_params=lambda _: P())


@each
def test_data_parallel_and_fully_sharded_training_equal_one_device(tx):
    alone = train(tx, jax.devices()[:1], P())
    assert alone[-1] < 0.9 * alone[0]
    for spec in (P(), P("x")):
        np.testing.assert_allclose(train(tx, jax.devices(), spec), alone, rtol=1e-4)


@each
def test_data_parallel_under_explicit_sharding_equals_one_device(tx):
    def weights_after_training(batch):
        gradient = jax.grad(lambda w: jnp.mean((batch * w - 3) ** 2))
        return ol.play(tx, lambda t, w: gradient(w), start=jnp.ones(4), steps=20).params

    with jax.set_mesh(jax.make_mesh((8,), ("x",), (AxisType.Explicit,))):
        batch = jax.device_put(np.asarray(start()["w"]), P("x"))
        spread = jax.device_get(jax.jit(weights_after_training)(batch))
    alone = jax.jit(weights_after_training)(start()["w"])
    assert jnp.abs(alone - 1).max() > 0.01
    np.testing.assert_allclose(spread, alone, rtol=1e-4)


def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # gRPC would send even loopback traffic to a proxy.
    environment = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.sharded_model", address, rank, tmp_path / f"{rank}.npz"],
            cwd=Path(__file__).parents[2],
            env=environment,
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for name, tx in OPTIMIZERS.items():
        alone = train(tx, jax.devices()[:1], P())
        for rank in "01":
            np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npz")[name], alone, rtol=1e-4)


@each
def test_a_checkpoint_resumes_on_another_mesh(tx, tmp_path):
    def spread(tree, devices):
        specs = P("x"), state_specs(tx, tree[1])
        return jax.tree.map(lambda spec, part: place(part, devices, spec), specs, tree)

    halfway = run(tx, start(), gradients())
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", spread(halfway, jax.devices()))
        checkpointer.wait_until_finished()
        target = spread((start(), tx.init(start())), jax.devices()[:2])
        restored = checkpointer.restore(tmp_path / "saved", target)
    assert len(restored[0]["w"].devices()) == 2
    ends = (jax.device_get(advance(tx, *carry, gradients(1))[0]) for carry in (restored, halfway))
    chex.assert_trees_all_close(*ends, rtol=1e-4, atol=1e-4)
