"""`tune_scale` on other optimizers, and the base of `leashed_adam`."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.learners.test_foreign import TARGET


@pytest.mark.parametrize(
    "base",
    [optax.sgd(1.0, 0.9), optax.adam(1.0), optax.lion(1.0), optax.contrib.muon(1.0)],
    ids=["sgd", "adam", "lion", "muon"],
)
def test_tune_scale_learns_a_step_size_for_any_base(base):
    target = {"w": jnp.array([[3.0, -1.0], [0.5, 2.0]]), "b": TARGET}
    start = optax.tree.ones_like(target)
    run = ol.play(
        ol.tune_scale(base), lambda t, w: optax.tree.sub(w, target), start=start, steps=3_000
    )
    assert optax.tree.norm(optax.tree.sub(ol.eval_params(run.state, run.params), target)) < 0.1
    assert ol.diagnostics(run.state)["step_size"] > 1e-3


def test_weight_decay_obeys_its_mask_and_the_schedule():
    start, grads = {"a": 1.0, "b": 1.0}, {"a": jnp.zeros(9), "b": jnp.zeros(9)}
    options = {"weight_decay": 1.0, "initial_wealth": 0.1, "b1": 0.0}
    tx = ol.leashed_adam(mask={"a": True, "b": False}, schedule=lambda t: t < 2, **options)
    assert ol.play(tx, grads, start=start).params == pytest.approx({"a": 0.81, "b": 1.0})


def leash_after(base, is_silent=lambda t: False, **options):
    start = (-1.0) ** jnp.arange(200)  # its unit is 1

    def gradient(t, w):
        return jnp.where(is_silent(t), 0, w - start + jax.random.normal(jax.random.key(t), w.shape))

    run = ol.play(ol.tune_scale(base, **options), gradient, start=start, steps=1_000)
    return float(ol.diagnostics(run.state)["leash_radius"])


@pytest.mark.parametrize("rate", [0.01, 10.0])
def test_the_leash_allows_for_the_length_of_the_bases_steps(rate):
    usual = leash_after(optax.lion(1.0))
    assert rate * leash_after(optax.lion(rate)) == pytest.approx(usual, rel=0.2)


@pytest.mark.parametrize("interpolation", [0.9, 0.999])
def test_a_strong_pull_gives_a_base_without_momentum_about_the_leash_of_leashed_adam(interpolation):
    found = leash_after(optax.sign_sgd(1.0), interpolation=interpolation, k=1.0)
    assert 0.6 < found / (0.9 / 1_000**0.5) < 1.3


def test_steps_with_no_gradient_do_not_lengthen_the_leash():
    assert leash_after(optax.lion(1.0), lambda t: t > 500) < 1.2 * leash_after(optax.lion(1.0))


@pytest.mark.parametrize("scale", [lambda p: p, jnp.sqrt], ids=["odd", "undefined below 0"])
def test_a_step_that_goes_by_the_params_is_not_taken_for_decay(scale):
    base = optax.stateless(lambda grads, params: -scale(params) * jnp.sign(grads))
    run = ol.play(ol.tune_scale(base), lambda t, w: w - 3, start=jnp.ones(20), steps=2_000)
    assert jnp.abs(ol.eval_params(run.state, run.params) - 3).max() < 0.1
