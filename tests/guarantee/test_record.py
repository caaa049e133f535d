"""A tracked state remembers its bound, wherever it goes."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization
from jax.tree_util import Partial

import optax_leashed as ol
from tests import own_parts as own
from tests.contract.test_wrappers import Model, through_flax, through_orbax

GRADS = jnp.array([-1.0, -3.0, 2.0, -1.0])


def build(wealth=1.0, k=1.0, **options):
    bettor = own.krichevsky_trofimov(wealth, **options)
    return ol.track_regret(ol.leash(ol.leash(bettor, k=k), k=2.0))


def with_a_closure(wealth):
    return build(bound=lambda facts, r: own.kt_bound(facts, r, wealth))


def bound(state):
    return ol.certificate(state, radius=5.0).bound


@pytest.mark.parametrize(
    "round_trip", [through_flax, through_orbax, lambda state, *_: pickle.loads(pickle.dumps(state))]
)
def test_the_bound_comes_back_from_a_checkpoint_with_the_runs_own_numbers(round_trip, tmp_path):
    state = ol.play(build(wealth=7.0), GRADS).state
    restored = round_trip(state, build().init(0.0), tmp_path)
    chex.assert_trees_all_equal(restored, state)
    assert bound(restored) == bound(state) != bound(ol.play(build(), GRADS).state)


def test_a_state_that_has_lost_its_theorems_asks_for_an_upgrade():
    """As one that was rebuilt with no fresh state to copy the keys from."""
    state = ol.play(build(), GRADS).state
    terms = {str(name): value for name, value in state.inner.terms.items()}
    bare = state._replace(inner=state.inner._replace(terms=terms))
    with pytest.raises(ValueError, match="through `upgrade"):
        bound(bare)
    assert bound(ol.upgrade(bare, build(), 0.0)) == bound(state)


def test_the_terms_are_named_as_the_theorems_arguments():
    def terms(tx):
        return serialization.to_state_dict(ol.track_regret(tx).init(0.0))["inner"]["terms"]

    assert terms(ol.unit_ball(norm=1.5)) == {"norm": 1.5, "block_norm": 1.5}
    assert terms(ol.with_averaging(ol.bounded(jnp.abs, initial_hint=4.0, alpha=3.0), power=5)) == {
        **{"initial_wealth": 1, "alpha": 3, "norm": 2, "initial_hint": 4},
        "block_norm": 2,
    }


def test_a_sweep_over_hyperparameters_is_certified_after_it_returns():
    wealths, ks = jnp.array([1.0, 50.0]), jnp.array([0.1, 3.0])
    states = jax.jit(jax.vmap(lambda *numbers: ol.play(build(*numbers), GRADS).state))(wealths, ks)
    alone = [bound(ol.play(build(w, k), GRADS).state) for w, k in zip(wealths, ks, strict=True)]
    np.testing.assert_allclose(jax.vmap(bound)(states), alone, rtol=1e-5)


@pytest.mark.parametrize(
    "factory", [lambda wealth: build(wealth), lambda wealth: build(k=wealth), with_a_closure]
)
def test_a_changed_hyperparameter_of_any_part_voids_the_bound(factory):
    def after(later):
        tx = optax.inject_hyperparams(factory)(lambda t: jnp.where(t == 2, later, 1.0))
        return bound(ol.play(tx, GRADS).state)

    assert after(1.0) < after(1.5) == jnp.inf


def test_a_faulty_bound_fails_before_the_run():
    with pytest.raises(AttributeError, match="rounds"):
        build(bound=lambda facts, r: facts.rounds).init(0.0)


def test_a_bound_that_is_no_number_promises_nothing():
    tx = build(bound=lambda facts, r: jnp.sqrt(-r))
    assert bound(ol.play(tx, GRADS).state) == jnp.inf
    tx = ol.leash(own.krichevsky_trofimov(bound=lambda facts, r: jnp.sqrt(-r)))
    assert ol.regret_bound(tx, 1.0, steps=1, max_gradient=1.0, first_gradient=1.0) == jnp.inf


def test_a_first_hint_that_nothing_measures_fails_before_the_run():
    tx = ol.track_regret(ol.constrain(own.truncated(ol.coin_betting(), "coordinate"), jnp.abs))
    with pytest.raises(ValueError, match="depends on the first hint"):
        tx.init(jnp.zeros(2))


def test_a_users_hyperparameter_called_norm_is_not_taken_for_the_balls():
    def certificate(**named):
        bettor = own.krichevsky_trofimov(bound=Partial(lambda facts, r, **_: r, **named))
        tx = ol.track_regret(ol.dimension_free(ol.leash(bettor), ol.unit_ball(norm=1.5)))
        return ol.certificate(ol.play(tx, jnp.ones((3, 2))).state, radius=1.0)

    assert certificate(norm=1.1) == certificate(other=1.1)


def test_an_nnx_optimizer_keeps_the_bound():
    model, tx = Model(), ol.track_regret(ol.leash(own.krichevsky_trofimov()))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    grads = nnx.grad(lambda m: m.b.sum() + m.w.sum())(model)
    nnx.jit(lambda model, optimizer: optimizer.update(model, grads))(model, optimizer)
    assert bound(nnx.clone(optimizer)) == pytest.approx(
        40 * float(bound(ol.play(tx, jnp.ones(1)).state))
    )


def test_states_of_two_stacks_with_equal_numbers_do_not_share_a_compiled_certificate():
    def state(factor):
        theorem = lambda facts, r: factor * r  # noqa: E731
        tx = ol.track_regret(own.krichevsky_trofimov(bound=theorem))
        return ol.play(tx, GRADS, next_hints=3.0).state

    compiled = jax.jit(bound)
    assert [compiled(state(factor)) for factor in (1, 2)] == [5, 10]
    assert type(state(1).inner) is type(state(2).inner)


@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
def test_a_stack_with_no_hyperparameter_keeps_its_bound(round_trip, tmp_path):
    tx = ol.track_regret(own.krichevsky_trofimov(bound=lambda facts, r: 2 * r))
    state = ol.play(tx, GRADS, next_hints=3.0).state
    assert bound(round_trip(state, tx.init(0.0), tmp_path)) == 10

    saved = serialization.msgpack_restore(serialization.to_bytes(state))
    saved["inner"]["terms"] = {}  # as 0.2 wrote it
    del saved["inner"]["rounding"]
    upgraded = ol.upgrade(saved, tx, 0.0)
    chex.assert_trees_all_equal(upgraded.inner.ledger, state.inner.ledger)
    assert bound(upgraded) == 10
