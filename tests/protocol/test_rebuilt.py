"""The paper's optimizers are stacks of public parts, and a user's part is as good as ours."""

import re
import textwrap

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own
from tests.contract.subjects import STEPS, box, gradients, start

pytestmark = pytest.mark.slow

GRADS = gradients() | {"w": gradients()["w"].at[5].set(jnp.nan).at[20].multiply(1e3)}
FACTS = {"steps": STEPS, "max_gradient": 3.0, "first_gradient": 1.0, "max_distance": 5.0}


def shown(factory):
    """The stack in its docstring."""
    (code,) = re.findall(r"\n\n {4,}([a-z_]+\(.*\))\n\n", factory.__doc__)
    return eval(textwrap.dedent(code), vars(ol) | {"projection": box})


def outcome(tx):
    run = ol.play(tx, GRADS, start=start())
    return run.iterates, ol.eval_params(run.state, run.params)


def bounds(tx):
    state = ol.play(ol.track_regret(tx), GRADS, start=start()).state
    found = *ol.certificate(state, radius=2.0), ol.regret_bound(tx, 2.0, **FACTS)
    assert np.all(np.isfinite(found))
    return found


REBUILT = {
    "leashed": (ol.leashed(), shown(ol.leashed)),
    "bounded": (ol.bounded(box), shown(ol.bounded)),
    "curvature": (
        ol.bounded(box, adapt_to_curvature=True),
        ol.remove_hints(ol.centred_betting(box)),
    ),
}


@pytest.mark.parametrize("name", REBUILT)
def test_public_parts_give_equal_iterates_and_bounds(name):
    ours, rebuilt = REBUILT[name]
    chex.assert_trees_all_equal(outcome(ours), outcome(rebuilt))
    assert bounds(ours) == bounds(rebuilt)


WITH_A_GAP = {
    "around leashed": lambda wrap: wrap(ol.leashed()),
    "in leashed": lambda wrap: ol.dimension_free(ol.leash(wrap(ol.coin_betting())), ol.unit_ball()),
    "around curvature": lambda wrap: wrap(ol.bounded(box, adapt_to_curvature=True)),
    "around tanh": lambda wrap: wrap(wrap(ol.leash(ol.tanh_betting(), lean=True))),
}


@pytest.mark.parametrize("name", WITH_A_GAP)
def test_a_reduction_that_changes_nothing_leaves_iterates_and_bounds_as_they_were(name):
    plain, wrapped = (WITH_A_GAP[name](wrap) for wrap in (lambda tx: tx, own.idle))
    chex.assert_trees_all_close(outcome(plain), outcome(wrapped), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(bounds(plain), bounds(wrapped), rtol=1e-4)


def test_beneath_a_users_theorem_the_first_hint_is_only_a_limit():
    plain = ol.leashed()
    priced = own.idle(plain, lambda facts, r, inner: inner(facts, r) + r)
    assert bounds(plain)[1] + 2.1 < bounds(priced)[1] < 1.1 * bounds(plain)[1]


def test_eval_params_finds_a_users_average():
    def result(average):
        frozen = optax.masked(optax.set_to_zero(), {"w": False, "b": True})
        tx = optax.chain(optax.masked(average(ol.leashed()), {"w": True, "b": False}), frozen)
        first = {"w": start()["w"], "b": jnp.ones(2)}
        run = ol.play(tx, {"w": GRADS["w"], "b": jnp.ones((len(GRADS["w"]), 2))}, start=first)
        assert jnp.abs(ol.eval_params(run.state, run.params)["w"] - run.params["w"]).max() > 0.1
        return jax.jit(ol.eval_params)(run.state, run.params)

    chex.assert_trees_all_close(result(own.averaged), result(ol.with_averaging), atol=1e-4)


def test_a_reduction_around_a_tracked_average_keeps_its_certificate():
    tx = ol.track_regret(ol.leashed_cocob())
    plain, wrapped = (ol.play(each, GRADS, start=start()).state for each in (tx, own.idle(tx)))
    found = (ol.certificate(state, radius=2.0) for state in (plain, wrapped))
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_a_direction_has_no_distance_to_report():
    state = ol.with_averaging(ol.adam_direction()).init(start())
    assert ol.diagnostics(state).keys() == {"skipped_steps"}
