"""What is there for the compiler changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import optax_leashed as ol
from optax_leashed._core.devices import rarely
from tests.contract.subjects import (
    STEPS,
    assert_same_path,
    gradients,
    rows,
    run,
    start,
)
from tests.numerics.test_devices import each
from tests.sharded_model import OPTIMIZERS


def test_a_crowd_of_tiny_leaves_equals_one_large_leaf():
    tx = OPTIMIZERS["leashed"]  # the network optimizers go by the leaf
    grads, first = gradients()["w"].reshape(-1, 32), start()["w"].ravel()
    crowd, _ = jax.jit(lambda: run(tx, list(first), list(grads.T)))()
    np.testing.assert_allclose(np.array(crowd), run(tx, first, grads)[0], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("tx", "arrays"),
    [
        (OPTIMIZERS["leashed"], 1),
        (ol.leashed_adam(), 4),
        (ol.leashed_adam(momentum=False), 3),
        (ol.leashed_adam(weight_decay=0.1), 4),
    ],
)
def test_the_state_is_as_many_arrays_as_the_docs_say(tx, arrays):
    params = [jax.ShapeDtypeStruct((1000, 1000), jnp.float32)] * 10
    state = jax.eval_shape(tx.init, params)
    assert 0 <= sum(leaf.size for leaf in jax.tree.leaves(state)) - arrays * 10**7 < 100


def test_under_vmap_a_rare_branch_runs_only_if_some_run_needs_it():
    calls = []

    def doubled(value):
        def measure():
            jax.debug.callback(lambda: calls.append(1))
            return 2 * value

        return rarely(value > 0, measure, value)

    grid = jax.jit(jax.vmap(jax.vmap(doubled)))
    assert grid(-jnp.ones((2, 2))).tolist() == [[-1, -1], [-1, -1]]
    assert not calls
    mixed = jnp.array([[-1.0, -1.0], [3.0, -1.0]])
    assert grid(mixed).tolist() == [[-1, -1], [6, -1]]
    assert calls
    assert jax.grad(lambda x: grid(x).sum())(mixed).tolist() == [[1, 1], [2, 1]]


@pytest.mark.slow
@each
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_seeds_under_vmap_may_be_sharded(tx, kind):
    """Only one seed needs its norms rescaled."""
    if kind == AxisType.Explicit and jax.__version_info__ < (0, 10):
        pytest.xfail("Older versions of JAX cannot batch a `select` along an explicit axis.")
    seeds = [gradients(0), optax.tree.scale(2.0**-80, gradients(1))]
    mesh = jax.make_mesh((2,), ("seed",), (kind,))

    def placed(*trees):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
        return jax.device_put(stacked, jax.NamedSharding(mesh, jax.P("seed")))

    @jax.jit
    def step(params, state, grads):
        updates, state = jax.vmap(tx.update)(grads, state, params)
        return optax.apply_updates(params, updates), state

    carry = placed(*[(start(), tx.init(start()))] * 2)
    for grads in [placed(*(rows(grads, t) for grads in seeds)) for t in range(STEPS)]:
        with jax.set_mesh(mesh):
            carry = jax.block_until_ready(step(*carry, grads))
    alone = jax.jit(lambda grads: run(tx, start(), grads)[0])
    for seed, grads in enumerate(seeds):
        assert_same_path(rows(jax.device_get(carry[0]), seed), alone(grads))
