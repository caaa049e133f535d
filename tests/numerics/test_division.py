"""A GPU may divide by way of the reciprocal, so that 41 / 41 is 0.99999994 (XLA's issue 37181).

As a script, this plays its games with such a division, which no process can undo.
"""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.interpreters import mlir

import optax_leashed as ol

STEPS = 300_000


def figures():
    """The hint never rises, so nothing that is kept in its units may shrink."""
    grads = jnp.zeros(STEPS).at[:2].set(jnp.array([41.0, -41.0]))
    leashed, centred = (
        ol.play(tx, grads).state
        for tx in (ol.leashed(), ol.bounded(lambda w: w.clip(-9, 9), adapt_to_curvature=True))
    )
    report = ol.diagnostics(leashed)
    weight = optax.tree.get(centred, "weight")
    tanh = ol.play(ol.track_regret(ol.leash(ol.tanh_betting(), lean=True)), grads).state
    sums = weight, tanh.inner.ledger.norms, ol.diagnostics(tanh)["wealth"]
    return [float(x) for x in (report["leash_radius"], report["wealth"], *sums)]


@pytest.mark.slow
def test_a_hint_that_has_not_risen_changes_nothing():
    printed = subprocess.check_output([sys.executable, __file__], timeout=300)
    quotient, found = json.loads(printed)
    assert quotient < 1
    assert found == pytest.approx(figures(), rel=1e-4)


if __name__ == "__main__":

    def divide(a, b):
        return a * jax.lax.optimization_barrier(jax.lax.pow(b, -jnp.ones_like(b)))

    mlir.register_lowering(jax.lax.div_p, mlir.lower_fun(divide, multiple_results=False), "cpu")
    print(json.dumps([float(jnp.divide(41.0, 41.0)), figures()]))
