"""How far, times which way."""

import jax.numpy as jnp
import numpy as np

import optax_leashed as ol


def test_dimension_free():
    # Round 1: y becomes (0.6, 0.8), and <g, y> was 0, so x stays 0.
    # Round 2: <g, y> = -5 = -h, so x = 0.261035, as in the leash's first round.
    run = ol.play(ol.leashed(), jnp.tile(jnp.array([-3.0, -4.0]), (3, 1)))
    np.testing.assert_allclose(run.iterates, [[0, 0], [0, 0], [0.156621, 0.208828]], atol=2e-6)
