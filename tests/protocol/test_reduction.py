"""The public protocol. The contract suite also runs a user's stack through all its cases."""

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own
from tests.contract.subjects import gradients

KT = own.krichevsky_trofimov()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "granularity"),
    [(KT, "coordinate"), (ol.dimension_free(KT, ol.unit_ball()), "global")],
)
def test_a_user_can_write_remove_hints_with_its_bound(inner, granularity, x64):
    grads = optax.tree.cast(gradients(), jnp.float64)
    ours, theirs = (
        ol.play(ol.track_regret(tx), grads)
        for tx in (ol.remove_hints(inner), own.truncated(inner, granularity))
    )
    chex.assert_trees_all_close(ours.iterates, theirs.iterates, rtol=1e-9)
    found = (ol.certificate(run.state, radius=3.0).bound for run in (ours, theirs))
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_each_inner_part_gets_the_size_of_its_own_gradient_in_its_own_blocks():
    parts = ol.leashed(norm=1.5), ol.leashed(granularity="coordinate")
    both = ol.play(own.amplified(own.summed(*parts), 8.0), gradients()).params
    alone = (ol.play(tx, gradients()).params for tx in parts)
    chex.assert_trees_all_close(both, optax.tree.add(*alone), rtol=1e-3)


def test_a_skipped_step_is_undone_even_if_the_inner_part_ran_from_another_state():
    part = ol.as_part(ol.unit_ball())

    def step(state, feedback):
        _, new = part.step(part.init(feedback.grads), feedback)
        return new.point() - state.point(), own.Wrapper((), new)

    tx = ol.reduction("forgetful", part, lambda params: own.Wrapper((), part.init(params)), step)
    run = ol.play(tx, jnp.array([-1.0, jnp.nan]))
    assert run.params == run.state.inner.point() == pytest.approx(1)


def test_a_users_diagnostics_join_those_of_the_inner_parts():
    tx = own.truncated(ol.dimension_free(ol.coin_betting(), ol.unit_ball()))
    report = ol.diagnostics(ol.play(tx, jnp.array([[3.0, 4.0], [jnp.inf, 0.0]])).state)
    assert report == {"own": 5, "hint": 5, "wealth": 1, "distance": 0, "skipped_steps": 1}


def test_a_reduction_of_a_reduction_keeps_its_inner_parts_rules():
    with pytest.raises(ValueError, match="holds a one-dimensional learner"):
        ol.leash(own.cautious(ol.leashed()))
    with pytest.raises(ValueError, match="to the reduction that makes the hints"):
        own.truncated(own.cautious(ol.coin_betting(initial_hint=1.0)))
    with pytest.raises(ValueError, match=r"`cautious\(coin_betting\)` needs hints"):
        ol.play(own.cautious(ol.coin_betting()), jnp.ones(1))


def make(inner=None, **options):
    part = ol.as_part(ol.coin_betting())
    return ol.reduction("mine", part if inner is None else inner, part.init, part.step, **options)


MISTAKES = {
    "must be what `as_part` gave": lambda: make(ol.leashed()),
    r"list of those, got \[\]": lambda: make([]),
    "`bound` must be a function": lambda: make(bound=3.0),
    "`granularity` must be .* got 'row'": lambda: make(granularity="row"),
    "`coin_betting` needs hints": lambda: ol.play(make(needs_hints=False), jnp.ones(1)),
    r"needs a method `point\(\)`": lambda: ol.reduction("mine", ol.as_part(KT), abs, None).init(
        0.0
    ),
    "Say what `bound` is about": lambda: ol.learner(KT, abs, bound=own.kt_bound),
    "`granularity` must be": lambda: ol.learner(KT, abs, granularity="layer"),
    "one-dimensional learner, not `learner`": lambda: ol.leash(
        ol.learner(KT, abs, granularity="global")
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_a_product_of_trees_that_differ_is_refused():
    part = ol.as_part(ol.unit_ball())

    def step(state, feedback):
        feedback.dot(feedback.grads, {"other": feedback.grads["w"]})
        return part.step(state, feedback)

    with pytest.raises(ValueError, match="other"):
        ol.play(ol.reduction("mistaken", part, part.init, step), {"w": jnp.ones(2)})
