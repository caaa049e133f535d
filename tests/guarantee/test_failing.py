"""A bound says something: it beats standing still, and a broken learner does not keep to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from optax_leashed._networks import bettors
from tests.guarantee.test_bounds import BALL

# Each with the step by which its bound beats standing still, as docs/guarantee.md gives it.
PROVEN = {
    "leashed": (ol.leashed, 550),
    "with_guarantee": (lambda: ol.with_guarantee(optax.adam(1e-3)), 3_300),
    "bounded": (lambda: ol.bounded(BALL), 710),
    "curvature": (lambda: ol.bounded(BALL, adapt_to_curvature=True), 142_000),
    "leashed_cocob": (ol.leashed_cocob, 760_000),
}


@pytest.mark.parametrize("name", PROVEN)
def test_the_bound_beats_standing_still(name):
    build, step = PROVEN[name]
    steps = jnp.array([0.9 * step, step, 10 * step])
    facts = {"max_gradient": 1.0, "first_gradient": 1.0, "max_distance": 10.0, "params": 0.0}
    before, then, later = ol.regret_bound(build(), 10.0, steps=steps, **facts) / (10 * steps)
    assert before > 1 > then > later


def certified(tx):
    run = ol.play(tx, lambda t, w: jnp.sign(w - 10), start=0.0, steps=100_000)
    return ol.certificate(run.state, comparator=10.0, params=run.params)


class Scaled(NamedTuple):
    factor: Any
    inner: Any

    def point(self):
        return self.factor * self.inner.point()


def scaled(inner, factor):
    """It plays a multiple of the inner point, and claims the inner bound all the same."""
    part = ol.as_part(inner)

    def step(state, feedback):
        increment, new = part.step(state.inner, feedback)
        return factor * increment, state._replace(inner=new)

    def init(params):
        return Scaled(jnp.float32(factor), part.init(params))

    return ol.reduction("scaled", part, init, step, bound=lambda facts, r, inner: inner(facts, r))


every_learner = pytest.mark.parametrize("factor", [1, 0, -1], ids=["sound", "still", "wrong way"])


@pytest.mark.long
@every_learner
@pytest.mark.parametrize("name", ["leashed", "with_guarantee", "bounded", "curvature"])
def test_only_a_sound_stack_keeps_to_its_bound(name, factor):
    regret, bound, _ = certified(ol.track_regret(scaled(PROVEN[name][0](), factor)))
    assert (regret <= bound < np.inf) == (factor == 1)


@pytest.mark.long
@every_learner
def test_only_sound_bets_keep_to_the_bound_of_leashed_cocob(factor, monkeypatch, request):
    bet = bettors._bet
    monkeypatch.setattr(bettors, "_bet", lambda *given: factor * bet(*given))
    for traced in (bettors.bet, bettors.play):
        traced.clear_cache()
        request.addfinalizer(traced.clear_cache)
    regret, bound, _ = certified(ol.track_regret(ol.leashed_cocob()))
    assert bound < np.inf and (regret <= bound) == (factor == 1)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.0, -1.0])
def test_updates_that_are_dropped_or_turned_round_void_the_bound_of_leashed_cocob(factor):
    tx = optax.chain(ol.track_regret(ol.leashed_cocob()), optax.scale(factor))
    assert certified(tx).bound == np.inf
