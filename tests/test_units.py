"""Params whose units differ by many orders of magnitude."""

import jax
import jax.numpy as jnp
import pytest

import optax_leashed as ol
from tests.problems import noise, train

TRUTH = jnp.array([3e4, 2e-6, 150.0])  # an amplitude, a lifetime and a background
STARTS = jnp.array([[0.7, 0.5, 0.7], [0.8, 1.5, 0.7], [1.2, 0.75, 1.3], [1.0, 1.1, 0.9]])


def loss(params, truth):
    def counts(amplitude, lifetime, background):
        return amplitude * jnp.exp(-jnp.linspace(0, 5, 100) * truth[1] / lifetime) + background

    return jnp.mean((counts(*params) - counts(*truth) - 100 * noise(0, (100,))) ** 2)


@pytest.mark.parametrize("build", [ol.leashed_cocob, ol.leashed_adam, ol.leashed_soap])
def test_a_fit_never_ends_above_its_start_and_converges_once_rescaled(build):
    @jax.jit
    def fit(start, units, truth):
        gradient = jax.grad(lambda scaled: loss(units * scaled, truth))
        return units * train(build(), lambda t, w: gradient(w), start / units, 3_000)[0]

    for lifetime in (2e-12, 2e-6, 1e-2, 5.0):
        truth = TRUTH.at[1].set(lifetime)
        for start in STARTS * truth:
            assert loss(fit(start, jnp.ones(3), truth), truth) < loss(start, truth), start
            assert loss(fit(start, start, truth), truth) < 1.01 * loss(truth, truth), start


@pytest.mark.parametrize("lifetime", [2e-12, 2e-6, 1e-2, 5.0])
def test_leashed_adam_needs_no_rescaling(lifetime):
    truth = TRUTH.at[1].set(lifetime)

    def end(start):
        gradient = jax.grad(loss)
        return loss(
            train(ol.leashed_adam(), lambda t, w: gradient(w, truth), start, 3_000)[0], truth
        )

    assert jax.vmap(end)(STARTS * truth).max() < 1.01 * loss(truth, truth)


@pytest.mark.parametrize("build", [ol.leashed_cocob, ol.leashed_adam])
def test_a_start_that_is_merely_near_zero_costs_few_steps(build):
    fit = jax.vmap(
        lambda start: train(build(), lambda t, w: w - 3, jnp.array([start, 3]), 1_000)[0]
    )
    assert jnp.abs(fit(jnp.array([1e-4, 1e-8, 1e-30])) - 3).max() < 0.05
