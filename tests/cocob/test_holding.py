"""When the hints jump, or outgrow the gradients, the bets stay where they are."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.problems import WEIGHTS, curve_gradient, held_out, layers, linear_gradient, train

pytestmark = pytest.mark.long

TX = ol.leashed_cocob()


def test_spikes_that_outlast_the_cuts_undo_nothing():
    def gradient(t, params):
        return optax.tree.scale(jnp.where(t % 500 == 499, 1e4, 1), curve_gradient(t, params))

    early, late = (held_out(train(TX, gradient, layers(2, 32, 1), n)[0]) for n in (4_000, 20_000))
    adam = ol.play(optax.adam(1e-3), gradient, start=layers(2, 32, 1), steps=20_000).params
    assert early < 0.01 and late < 0.5 * held_out(adam)


def averages(gradient, start, steps):
    """After each step, and the last state."""

    def step(carry, t):
        updates, state = TX.update(gradient(t, carry[0]), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), ol.eval_params(state, params)

    (_, state), found = jax.lax.scan(step, (start, TX.init(start)), jnp.arange(steps))
    return found, state


@jax.jit
def rescaled_quadratic(first, last, factor):
    def gradient(t, w):
        return jnp.where((first <= t) & (t < last), factor, 1) * (w - 3)

    return averages(gradient, jnp.float32(1), 20_000)


@jax.jit
def rescaled_linear(first, last, factors):
    def gradient(t, w):
        return linear_gradient(t, w, jnp.where((first <= t) & (t < last), factors, 1))

    found, state = averages(gradient, jnp.zeros(8), 12_000)
    return jnp.abs(found - WEIGHTS).max(1), ol.diagnostics(state)["truncated_steps"]


@pytest.mark.parametrize("factor", [0.0, 1e-30, 1e-3, 0.1, 1e3, 1e20])
def test_a_solution_is_kept_when_the_gradients_change_their_scale(factor):
    found, _ = rescaled_quadratic(1_000, 20_000, factor)
    assert jnp.abs(found[1_000:] - 3).max() < 0.03


@pytest.mark.parametrize("until", [2, 3, 10, 200])
@pytest.mark.parametrize("factor", [1e6, 1e24])
def test_huge_first_gradients_are_cut_in_hindsight(until, factor):
    assert jnp.abs(rescaled_quadratic(0, until, factor)[0][1_000:] - 3).max() < 0.03
    errors, cuts = rescaled_linear(0, until, jnp.full(8, factor**0.5))
    assert errors[1_000:].max() < 0.1 and errors[-1] < 0.02 and cuts > 0


@pytest.mark.parametrize(("every", "left"), [(1, 0.0), (2, 0.0), (2, 1e-4)])
def test_an_absent_feature_keeps_its_weight_and_may_return(every, left):
    errors, _ = rescaled_linear(1_000, 10_000, jnp.ones(8).at[::every].set(left))
    assert errors[1_000:].max() < 0.1 and errors[-1] < 0.03


def test_a_gradient_that_is_rare_but_recurs_is_not_taken_for_a_spike():
    def gradient(t, logit):
        p = 1 / (1 + jnp.exp(-logit))
        return jnp.where(t % 200 == 199, 199 * (p - 1), p)

    assert abs(train(TX, gradient, 0.0, 40_000)[0]) < 0.6
