"""Buffers, products and checkpoints on the default device, which is a GPU if there is one."""

from functools import partial

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests.contract.subjects import (
    STEPS,
    assert_same_path,
    every_subject_and_device,
    gradients,
    on_hardware,
    rows,
    run,
    run_subject,
    runner,
    start,
)
from tests.problems import network


@every_subject_and_device
def test_params_and_state_can_be_donated(subject):
    for numbers in (subject.numbers, {}):
        tx, params = subject.build(**numbers), start()
        state = tx.init(params)
        buffers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves((params, state))]
        assert len(set(buffers)) == len(buffers)

    @partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, grads):
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    first, grads = params, jax.device_get(gradients())
    for t in range(STEPS):
        params, state = step(params, state, rows(grads, t))
    assert first["w"].is_deleted()
    assert_same_path(params, run_subject(subject, gradients())[0])


@pytest.mark.gpu
@pytest.mark.parametrize("build", [ol.leashed_adam, ol.leashed_soap])
def test_tf32_products_change_nothing(build):
    """The matrices are large enough for tensor cores. A CPU has no tf32: float16 has its digits."""
    short = "tensorfloat32" if jax.default_backend() == "gpu" else "F16_F16_F16"
    grads = np.random.default_rng(0).normal(0.5, 1, (24, 64, 64)).astype(np.float32)

    def ends(precision):
        with jax.default_matmul_precision(precision):
            both = jax.jit(lambda g: (run(build(), 0 * g[0], g)[0], g[0] @ g[1]))
            return jax.device_get(both(grads))

    (found, rough), (expected, exact) = ends(short), ends("highest")
    assert np.abs(rough - exact).max() > 1e-5 * np.abs(exact).max()  # the setting does act
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


@on_hardware
def test_a_checkpoint_moves_between_the_cpu_and_the_device(subject):
    """With no GPU, it moves between two CPU devices."""
    device, host = jax.devices()[0], jax.devices("cpu")[-1]
    fresh, grads = (start(), subject.build().init(start())), jax.device_get(gradients())

    def carry_on(saved, where):
        # Left unnamed, the default device runs the program that other tests have compiled.
        restored = flax.serialization.from_bytes(fresh, saved)
        carry = jax.device_put(restored, None if where is device else where)
        assert flax.serialization.to_bytes(carry) == saved
        carry = runner(subject)(*carry, grads, 8.0)
        assert carry[0]["w"].devices() == {where}
        return flax.serialization.to_bytes(carry)

    def end(*places):
        saved = flax.serialization.to_bytes(fresh)
        for where in places:
            saved = carry_on(saved, where)
        return flax.serialization.from_bytes(fresh, saved)[0]

    for moved in (end(host, device), end(device, host)):
        assert_same_path(moved, end(host, host), 2e-3)


@on_hardware
def test_it_trains_a_network(subject):
    draw = lambda *shape: np.random.default_rng(shape).standard_normal(shape, np.float32)  # noqa: E731
    batches, held_out, tx = draw(500, 32, 2), draw(2_000, 2), subject.build()
    first = [(draw(2, 32), 0.3 * draw(32)), (draw(32, 1) / 32, 0 * draw(1))]

    def loss(params, x):
        return jnp.mean((network(params, x)[:, 0] - jnp.sin(2 * x[:, 0]) * x[:, 1]) ** 2)

    @jax.jit
    def share_left(batches):
        run = ol.play(tx, lambda t, w: jax.grad(loss)(w, batches[t]), start=first, steps=500)
        return loss(ol.eval_params(run.state, run.params), held_out) / loss(first, held_out)

    assert share_left(batches) < 0.6
