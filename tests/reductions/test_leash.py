"""The leash."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol


def test_leash():
    # Round 1: the bettor gets -1/2, so A = 4.25 and it wants 0.261035; the leash is 0.2.
    # Round 2: the gradient pulls outwards, so the bettor gets 0; the leash grows to 0.282843.
    # Round 3: inside again. W = 1.130518, and it wants 0.544280; the leash is 0.346410.
    run = ol.play(ol.leash(ol.coin_betting(), k=0.2), -jnp.ones(4))
    np.testing.assert_allclose(run.iterates, [0, 0.2, 0.261035, 0.346410], atol=2e-6)
    assert ol.diagnostics(run.state)["wealth"] == pytest.approx(1.130518, abs=2e-6)


@pytest.mark.parametrize(("name", "radius"), [("k", 0.25 * 4), ("p", 0.5 * 16**0.25)])
def test_a_leash_follows_a_changed_hyperparameter(name, radius):
    numbers = {"k": 0.5, "p": 0.5, name: lambda t: jnp.where(t < 8, 0.5, 0.25)}
    tx = optax.inject_hyperparams(lambda k, p: ol.leash(ol.coin_betting(), k=k, p=p))(**numbers)
    assert ol.play(tx, -jnp.ones(16)).params == pytest.approx(radius, rel=1e-5)
