"""Learners and optimizers from outside the package, under the reductions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol

TARGET = jnp.array([3.0, -4.0])


def solve(tx, steps=1_000):
    return ol.play(tx, lambda t, w: w - TARGET, start=jnp.ones(2), steps=steps)


def recorder(seen):
    def update(grads, state, params=None, **extra_args):
        seen.update(extra_args)
        return optax.tree.scale(-0.1, grads), state

    return optax.GradientTransformationExtraArgs(lambda params: (), update)


@pytest.mark.parametrize(
    "wrap",
    [
        ol.leash,
        ol.remove_hints,
        ol.with_averaging,
        ol.tune_scale,
        lambda inner: ol.constrain(inner, jnp.abs),
        lambda inner: ol.dimension_free(inner, ol.unit_ball()),
        lambda inner: ol.dimension_free(ol.leash(ol.coin_betting()), inner),
    ],
)
def test_unknown_keywords_reach_the_inner_transformation(wrap):
    seen = {}
    tx = wrap(recorder(seen))
    jax.eval_shape(lambda: tx.update(TARGET, tx.init(TARGET), TARGET, value=7))
    assert seen["value"] == 7


def test_a_keyword_called_discount_is_another_stages():
    tx = ol.leashed()
    state = solve(tx, 5).state
    np.testing.assert_array_equal(
        *(tx.update(TARGET, state, **each)[0] for each in ({}, {"discount": 0.5}))
    )


def test_a_hinted_learner_of_ones_own_gets_true_hints():
    def update(grads, state, params=None, *, hint, next_hint, **extra_args):
        point, worst = state
        return grads, (point - grads / next_hint, jnp.maximum(worst, jnp.abs(grads) / hint))

    init = lambda params: (jnp.zeros_like(params), jnp.zeros_like(params))  # noqa: E731
    own = ol.learner(
        optax.GradientTransformationExtraArgs(init, update), lambda s: s[0], needs_hints=True
    )
    run = ol.play(ol.remove_hints(own), jnp.array([-1.0, -100.0, -50.0]))
    assert run.params == pytest.approx(1 + 0.01 + 0.5)
    assert run.state.inner.inner.inner[1] == 1


def test_a_bettor_hidden_in_a_chain_still_gets_its_hints():
    hidden, plain = (
        solve(ol.leash(optax.chain(ol.coin_betting())), 30),
        solve(ol.leash(ol.coin_betting()), 30),
    )
    np.testing.assert_allclose(hidden.iterates, plain.iterates, atol=1e-4)


def test_an_optax_optimizer_as_the_direction():
    run = solve(ol.dimension_free(ol.leash(ol.coin_betting()), optax.adam(0.01)))
    np.testing.assert_allclose(run.params, TARGET, atol=0.05)
    assert jnp.linalg.norm(run.state.inner.direction.point()) <= 1 + 1e-6


def test_later_stages_keep_their_effect():
    push = optax.stateless(lambda updates, params: updates + 0.25)
    grads = jnp.sin(jnp.arange(20.0))
    pushed, plain = ol.play(optax.chain(ol.leashed(), push), grads), ol.play(ol.leashed(), grads)
    np.testing.assert_allclose(pushed.params, plain.params + 5, atol=1e-5)


@pytest.mark.parametrize(
    "tx", [ol.leashed(), ol.leashed_adam(), ol.remove_hints(ol.coin_betting())]
)
def test_a_loss_with_no_minimum_overflows_nothing(tx):
    run = ol.play(tx, -jnp.ones(20_000))
    assert 1e3 < run.params < jnp.inf
    assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(run.state))
