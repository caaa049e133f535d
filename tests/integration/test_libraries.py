"""Libraries that take an Optax optimizer. Each section of docs/libraries.md is run as written."""

import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import optax_leashed as ol
from tests.contract.subjects import SUBJECTS
from tests.test_docs import ROOT, python_in

pytestmark = pytest.mark.slow

IMPORTS, *_SECTIONS = re.split(r"^## ", (ROOT / "docs/libraries.md").read_text(), flags=re.M)
SECTIONS = {section.split()[0]: section for section in _SECTIONS}


def run_section(title):
    names = {}
    exec(compile(python_in(IMPORTS + SECTIONS[title]), title, "exec"), names)
    return names


def test_every_section_has_its_test():
    assert all(f"test_{title.lower()}" in globals() for title in SECTIONS)


def test_equinox():
    names = run_section("Equinox")
    assert names["loss"](names["result"]) < 1e-3
    assert names["result"].activation is names["model"].activation


class Noisy(eqx.Module):
    weight: jax.Array
    frozen: jax.Array
    key: jax.Array
    dropout: eqx.nn.Dropout


@pytest.mark.parametrize("seen", [eqx.is_inexact_array, eqx.is_array, lambda leaf: True])
def test_an_equinox_model_with_a_key_a_frozen_leaf_and_python_numbers(seen):
    model = Noisy(jnp.ones(2), jnp.full(3, 0.5), jax.random.PRNGKey(2**30), eqx.nn.Dropout())
    tx, nothing = ol.leashed_adam(), jax.tree.map(lambda _: None, model)

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.tree_at(
            lambda m: m.weight, nothing, model.weight - 3, is_leaf=lambda x: x is None
        )
        updates, state = tx.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    trained, state = model, tx.init(eqx.filter(model, seen))
    for _ in range(300):
        trained, state = step(trained, state)
    result = ol.eval_params(state, trained)
    np.testing.assert_allclose(result.weight, 3, atol=0.01)
    assert ol.diagnostics(state)["leash_radius"] < 1  # the key is no weight of size 2**30
    chex.assert_trees_all_equal(*(jax.tree.leaves(each)[1:] for each in (result, model)))


def test_optimistix():
    np.testing.assert_allclose(run_section("Optimistix")["result"], 1, atol=0.04)


def solve(tx, start, target, tolerance=1e-5):
    solver = optx.OptaxMinimiser(tx, rtol=tolerance, atol=tolerance)
    loss = lambda y, target: jnp.sum((y - target) ** 2)  # noqa: E731
    return optx.minimise(loss, solver, start, target, max_steps=5_000, throw=False).value


@pytest.mark.parametrize("name", [name for name in SUBJECTS if not SUBJECTS[name].hinted])
def test_optimistix_takes_every_optimizer(name):
    target = jnp.array([0.6, -0.3])
    found = solve(SUBJECTS[name].build(), jnp.zeros(2), target)
    np.testing.assert_allclose(found, target, atol=0.05)


def test_optimistix_does_not_stop_at_the_start_whatever_its_size_even_under_vmap():
    starts, target = jnp.array([0.0, 1e-3, 1.0, 1e4]), jnp.array([3.0, -1.0])
    found = jax.vmap(lambda k, y: solve(ol.leashed_adam(k=k), jnp.full(2, y), target, 1e-3))(
        jnp.full(4, 0.01), starts
    )
    np.testing.assert_allclose(found, jnp.tile(target, (4, 1)), atol=0.02)


def test_numpyro():
    names = run_section("NumPyro")
    for params in (names["result"], names["averaged"]):
        assert params["mean_auto_loc"] == pytest.approx(float(names["data"].mean()), abs=0.02)
        assert params["mean_auto_scale"] == pytest.approx(0.1, rel=0.15)
    fit = names["fit"]
    with pytest.raises(ValueError, match="NumPyro trains unconstrained params"):
        ol.eval_params(fit.state, fit.params)
    assert jnp.isnan(jax.jit(ol.eval_params)(fit.state, fit.params)["mean_auto_scale"])
    assert jax.jit(ol.eval_params)(fit.state, names["unconstrained"])["mean_auto_scale"] < 0


def test_blackjax():
    result = run_section("BlackJAX")["result"]
    np.testing.assert_allclose(result.mu, [2, -1], atol=0.02)
    np.testing.assert_allclose(jnp.exp(result.rho), 0.5, atol=0.02)


def test_flowjax():
    names = run_section("flowjax")
    np.testing.assert_allclose(names["result"].loc, names["data"].mean(0), atol=0.03)
    np.testing.assert_allclose(names["result"].scale, names["data"].std(0), atol=0.03)
