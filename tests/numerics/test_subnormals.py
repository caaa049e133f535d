"""XLA's CPU code flushes subnormals to 0. A GPU keeps them, as StableHLO's interpreter does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.flatten_util import ravel_pytree

import optax_leashed as ol


def interpreted(function, *arrays):
    module = jax.jit(function).lower(*arrays).compiler_ir()
    with module.context:
        results = stablehlo.eval_module(module, [ir.DenseElementsAttr.get(x) for x in arrays])
        return [np.array(result) for result in results]


def test_the_interpreter_keeps_subnormals():
    assert interpreted(lambda x: x / 4, np.float32([4e-40]))[0] > 0


@pytest.mark.parametrize("size", [1e-40, 1.2e-38])
@pytest.mark.parametrize(
    "tx",
    [ol.leashed(), ol.leashed(granularity="leaf"), ol.leashed(norm=1.5)],
)
def test_a_tiny_first_gradient_leaves_the_run_finite_and_learning(tx, size):
    def train(first):
        gradient = lambda t, w: jnp.where(t == 0, first, w - 3)  # noqa: E731
        run = ol.play(tx, gradient, start=jnp.ones(2), steps=6)
        return run.params, ravel_pytree(run.state)[0]

    params, state = interpreted(train, np.float32([size, 0]))
    assert np.isfinite(state).all() and np.all(params >= 1)
    assert size > 1e-38 or np.all(params > 1.1)
