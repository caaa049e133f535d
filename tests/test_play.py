"""The driver."""

import jax.numpy as jnp
import numpy as np
import optax

import optax_leashed as ol


def test_a_skipped_round_adds_no_regret():
    run = ol.play(optax.apply_if_finite(optax.sgd(1.0), 9), jnp.array([-1.0, jnp.nan, -1.0]))
    np.testing.assert_array_equal(run.regret(3.0), [3, 3, 5])
