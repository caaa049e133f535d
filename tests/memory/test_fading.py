"""`with_fading` is the inner learner on growing gradients, with its bettors topped up."""

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import optax_leashed as ol
from tests import oracle, oracle_cocob
from tests import own_parts as own
from tests.problems import linear_gradient, resume

GRADS = np.random.default_rng(0).normal(0.3, 1, (200, 3))
TANH = ol.leash(ol.tanh_betting(), lean=True)


def own_learner(**flags):
    def update(grads, sums, params=None, *, discount=1.0, **extra_args):
        return grads, (discount * sums[0] + grads, discount**2 * sums[1] + grads**2)

    tx = optax.GradientTransformationExtraArgs(lambda params: (0 * params, 0 * params), update)
    return ol.learner(tx, lambda sums: -sums[0] / jnp.sqrt(sums[1] + (sums[1] == 0)), **flags)


WEIGHTED = 1.125 ** np.arange(len(GRADS))[:, None] * GRADS
LEARNERS = {
    "l_p": ol.unit_ball(norm=1.5, granularity="leaf"),
    "tanh": TANH,
    "constrain": ol.remove_hints(ol.constrain(ol.tanh_betting(), lambda w: w.clip(-1, 1))),
    "a user's learner": ol.leash(own_learner(takes_discount=True)),
    "a user's reduction with no floats": own.summed(ol.unit_ball(), ol.leash(ol.tanh_betting())),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_a_discount_is_the_same_as_growing_gradients(name, x64):
    steps = 40 if name == "tanh" else None  # then its leash stops growing
    faded = ol.play(ol.with_fading(LEARNERS[name], memory=8), GRADS, steps=steps)
    plain = ol.play(LEARNERS[name], WEIGHTED, steps=steps)
    np.testing.assert_allclose(faded.iterates, plain.iterates, rtol=1e-7, atol=1e-9)


def each_coordinate(build):
    return oracle.Blockwise([build(abs(g)) for g in GRADS[0]], range(3))


def lifted(h):
    magnitude = oracle.Leashed(oracle.ToppedUpBettor(h, 2.0, 0.5), 0.5, 0.5, h, longest=45)
    return oracle.DimensionFree(magnitude, oracle.AdaptiveDescent(3))


FADED = {
    "leashed": (
        ol.leashed(k=0.5, initial_wealth=2.0, alpha=0.5),
        lambda: lifted(oracle.norm(GRADS[0])),
    ),
    "no restarts": (
        ol.leashed(granularity="coordinate", restart_factor=2.0),
        lambda: each_coordinate(lambda h: oracle.Leashed(oracle.ToppedUpBettor(h), 100, 0.5, h)),
    ),
    "lean": (
        ol.leash(ol.tanh_betting(), k=0.05, lean=True),
        lambda: each_coordinate(
            lambda h: oracle_cocob.LeanLeashed(oracle_cocob.TanhBettor(h), 0.05, 0.5, h, 45)
        ),
    ),
}


@pytest.mark.parametrize("name", FADED)
def test_follows_the_oracle(name, x64):
    tx, build = FADED[name]
    found = ol.play(ol.with_fading(tx, memory=8), GRADS).iterates
    np.testing.assert_allclose(found, oracle.iterates(build(), WEIGHTED), rtol=1e-7, atol=1e-9)


def test_online_to_batch_with_memory_follows_the_oracle(x64):
    tx = ol.online_to_batch(ol.unit_ball(), power=2.0, memory=8)
    reference = oracle_cocob.Converted(oracle.AdaptiveDescent(3), 2.0, 0.9, memory=8)
    np.testing.assert_allclose(
        ol.play(tx, GRADS).iterates, oracle.iterates(reference, GRADS), atol=1e-9
    )


def test_after_a_long_rest_at_its_start_leashed_leaves_at_once():
    def gradient(t, w):
        return jnp.where(t < 50_000, jnp.sign(w - 1e-9), jnp.sign(w - 3))

    run = ol.play(ol.with_fading(ol.leashed(), memory=100), gradient, start=0.0, steps=50_300)
    assert run.iterates[-100:].mean() == pytest.approx(3, abs=0.5)


def test_hints_that_are_given_are_weighted_too(x64):
    weights = 1.125 ** np.arange(len(GRADS) + 1)
    tx, grads = ol.tanh_betting(), np.clip(GRADS, -1, 1)
    faded = ol.play(ol.with_fading(tx, memory=8), grads, next_hints=1.0)
    plain = ol.play(tx, weights[:-1, None] * grads, next_hints=weights[1:])
    np.testing.assert_allclose(faded.iterates, plain.iterates, rtol=1e-7)


def test_the_hint_is_reported_in_the_gradients_units():
    run = ol.play(ol.with_fading(ol.leashed(), memory=10), 7 * (-1.0) ** jnp.arange(333))
    assert ol.diagnostics(run.state)["hint"] == pytest.approx(7, rel=1e-5)


@pytest.mark.parametrize(
    "wrap", [ol.with_fading, ol.online_to_batch], ids=lambda wrap: wrap.__name__
)
@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (ol.leashed(initial_hint=1.0), "drop `initial_hint`"),
        (own.truncated(ol.tanh_betting()), "cannot fade `truncated`.* `takes_discount=True`"),
        (optax.sgd(0.1), "`memory` needs a scale-free learner"),
        (ol.leash(own_learner()), "takes a discount, which `learner` is not"),
        (ol.dimension_free(TANH, optax.sgd(0.1)), "`memory` needs a scale-free learner"),
        (ol.leashed_adam(), "already keeps an average"),
    ],
)
def test_what_cannot_fade_is_refused(wrap, inner, message):
    with pytest.raises(ValueError, match=message):
        ol.play(wrap(inner, memory=10), jnp.ones((1, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("build", [ol.leashed_cocob, ol.leashed_adam, ol.leashed_soap])
def test_memory_changes_nothing_before_its_step_and_may_be_added_later(build):
    def run(**options):
        return ol.play(build(**options), linear_gradient, start=jnp.zeros(8), steps=150)

    plain, faded = run(), run(memory=100)
    np.testing.assert_allclose(faded.iterates[:100], plain.iterates[:100], rtol=1e-3, atol=1e-4)
    assert jnp.abs(faded.params - plain.params).max() > 1e-3

    tx, saved = build(memory=100), serialization.to_bytes(plain.state)
    state = ol.upgrade(serialization.msgpack_restore(saved), tx, plain.params)
    params, state, _ = resume(tx, lambda t, w: w - 5, plain.params, state, range(150, 3_000))
    assert jnp.abs(ol.eval_params(state, params) - 5).max() < 0.3


@pytest.mark.parametrize(
    "tx", [ol.with_fading(TANH, memory=1), ol.leashed_cocob(memory=1), ol.leashed_adam(memory=1)]
)
def test_a_skipped_step_fades_nothing(tx):
    bad = np.insert(GRADS, np.arange(5, 100, 3), np.nan, axis=0)
    with_skips, without = (ol.play(tx, grads) for grads in (bad, GRADS))
    chex.assert_trees_all_close(with_skips.params, without.params, rtol=1e-5)
    chex.assert_trees_all_close(with_skips.state.inner, without.state.inner, rtol=1e-4, atol=1e-9)
