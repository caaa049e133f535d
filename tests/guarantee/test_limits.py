"""The facts that reach an inner bound are true of what that part went through."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own
from tests.guarantee.test_stacks import BETTOR, KT, UNIT, held, lifted

pytestmark = pytest.mark.usefixtures("x64")
GRADS = np.array(
    [[0.0, 0.0], [-1.0, -1e-3], [-0.1, -0.2], [-3.0, 2.0], *[[-4.0, -1.0]] * 30, [9, 9]]
)


class Spy:
    """A reduction that changes nothing, and notes what its step and its bound are told."""

    def __init__(self):
        self.rounds, self.told = [], []

    def __call__(self, inner):
        part = ol.as_part(inner)

        def step(state, feedback):
            hints = feedback.hint, feedback.next_hint
            hints = hints if part.needs_hints else (feedback.size, feedback.size)
            self.rounds.append((feedback.size, *hints, feedback.grads * state.point()))
            increment, new = part.step(state.inner, feedback)
            return increment, own.Wrapper((), new)

        def bound(facts, r, inner):
            self.told.append(facts)
            return inner(facts, r)

        return ol.reduction("spy", part, lambda x: own.Wrapper((), part.init(x)), step, bound=bound)

    def check(self):
        facts, slack = self.told[-1], 1 + 1e-9
        size, hint, next_hint, loss = map(np.array, zip(*self.rounds, strict=True))
        loss = loss.sum(1) if loss.ndim > size.ndim else loss
        assert facts.steps >= len(size)
        assert np.all(facts.hint * slack >= np.maximum(next_hint, size))
        assert np.all(facts.first_hint <= slack * np.choose((hint > 0).argmax(0), hint))
        assert np.all(facts.hint * facts.norms * slack >= size.sum(0))
        assert np.all(facts.hint**2 * facts.squares * slack >= (size**2).sum(0))
        assert np.all(facts.reach * slack >= np.abs(loss) / np.where(size > 0, size, 1))


STACKS = {
    "leash": lambda spy: ol.leash(spy(BETTOR), k=0.01),
    "leash, high first hint": lambda spy: ol.leash(spy(BETTOR), initial_hint=99.0),
    "two leashes": lambda spy: ol.leash(spy(ol.leash(BETTOR)), k=0.01, initial_hint=99.0),
    "the second leash": lambda spy: ol.leash(ol.leash(spy(BETTOR)), initial_hint=99.0),
    "the longer reach": lambda spy: ol.leash(ol.remove_hints(spy(BETTOR)), k=0.01),
    "around a truncation": lambda spy: spy(lifted(ol.leash(BETTOR, k=0.01, initial_hint=99.0))),
    "around a sum": lambda spy: spy(own.summed(ol.leashed(k=0.01), UNIT)),
    "no hints": lambda spy: spy(UNIT),
    "direction": lambda spy: lifted(own.truncated(ol.coin_betting(initial_wealth=1e-9)), spy(UNIT)),
    "as printed": lambda spy: lifted(ol.leash(spy(BETTOR)), as_printed=True),
    "slopes": lambda spy: ol.remove_hints(
        lifted(spy(BETTOR), own.amplified(UNIT, 1.0), as_printed=True)
    ),
    "constrain": lambda spy: ol.constrain(spy(UNIT), lambda w: jnp.clip(w, -0.01, 0.01)),
    "constrained blocks": lambda spy: held(ol.leash(spy(BETTOR))),
    "amplified": lambda spy: own.amplified(ol.leash(spy(BETTOR)), 1e-3),
}


def play_eagerly(tx, grads):
    params = jnp.zeros(grads.shape[1:])
    state = tx.init(params)
    for grad in grads:
        updates, state = tx.update(grad, state, params)
        params = optax.apply_updates(params, updates)
    return state


@pytest.mark.slow
@pytest.mark.parametrize("name", STACKS)
def test_a_certificates_facts_are_true(name):
    spy = Spy()
    ol.certificate(play_eagerly(ol.track_regret(STACKS[name](spy)), GRADS), radius=0.5)
    spy.check()


def test_a_first_hint_above_every_gradient_adds_nothing_to_their_sums():
    spy = Spy()
    tx = own.summed(ol.leash(BETTOR), STACKS["leash, high first hint"](spy))
    ol.regret_bound(tx, 1.0, steps=10, max_gradient=3.0, first_gradient=1.0)
    facts = spy.told[-1]
    sums = facts.hint, facts.hint * facts.norms, facts.hint**2 * facts.squares
    np.testing.assert_allclose(sums, [99, 30, 90])


def test_the_last_hint_counts_though_no_gradient_reached_it():
    spy = Spy()
    tx = ol.track_regret(spy(BETTOR))
    ol.certificate(tx.update(1.0, tx.init(0.0), hint=2.0, next_hint=50.0)[1], radius=1.0)
    assert (spy.told[-1].first_hint, spy.told[-1].hint) == (2, 50)


def test_with_no_hints_the_first_gradient_is_recorded_and_not_the_least():
    state = ol.play(ol.track_regret(UNIT), jnp.array([0.0, 3.0, 1.0])).state
    assert state.inner.ledger.first_hint == 3


def test_a_learner_with_no_hints_is_told_of_no_first_one():
    idle = optax.GradientTransformation(jnp.zeros_like, lambda g, state, _: (g, state))
    tx = ol.learner(
        idle, lambda s: s, bound=lambda f, r: f.first_hint + 0 * r, granularity="global"
    )
    assert ol.regret_bound(tx, 1.0, steps=1, max_gradient=2.0, first_gradient=2.0) == 0


def test_a_learner_with_blocks_gets_a_hint_for_each():
    run = ol.play(KT, {"w": -jnp.ones((2, 3))}, next_hints=2.0)
    np.testing.assert_array_equal(run.state.inner.inner.hint["w"], [2, 2, 2])


@pytest.mark.parametrize("wrap", [lambda tx: tx, lambda tx: ol.remove_hints(tx, initial_hint=1.0)])
def test_the_least_of_two_first_hints_is_not_taken_for_the_bettors(wrap):
    """The direction's is 1e-6. The bettor's is 1, and it can lose that much, twice over."""
    tx = wrap(lifted(ol.leash(BETTOR, k=1e-12), ol.remove_hints(UNIT), as_printed=True))
    state = ol.play(ol.track_regret(tx), jnp.array([1e-6, 1.0])).state
    assert ol.certificate(state, radius=0.0).bound >= 2


def test_points_that_a_user_moved_are_not_taken_for_the_centred_learners():
    plain = ol.bounded(jnp.abs, adapt_to_curvature=True)
    found = [
        ol.certificate(ol.play(ol.track_regret(tx), -jnp.ones(9)).state, radius=1.0).bound
        for tx in (plain, own.idle(plain, lambda facts, r, inner: inner(facts, r + 0)))
    ]
    assert 1.01 * found[0] < found[1] < jnp.inf


def test_a_stack_that_moved_before_any_hint_did_not_stand_still():
    deaf = own.amplified(ol.leashed(), 0.0)
    tx = ol.track_regret(own.summed(deaf, UNIT, bound=lambda facts, r, _, ball: ball(facts, r)))
    regret, bound, _ = ol.certificate(ol.play(tx, jnp.array([1.0, -1.0])).state, radius=0.0)
    assert 0 < regret <= bound


@pytest.mark.parametrize(
    "tx",
    [
        held(ol.leash(BETTOR)),
        ol.leash(ol.remove_hints(BETTOR, initial_hint=1.0)),
        lifted(ol.remove_hints(BETTOR, initial_hint=1.0), as_printed=True),
    ],
)
def test_no_promise_rests_on_a_fact_of_the_outer_part(tx):
    facts = {"steps": 9, "max_gradient": 1.0, "first_gradient": 1.0, "max_distance": 1.0}
    with pytest.raises(ValueError, match="use `track_regret`"):
        ol.regret_bound(tx, 1.0, **facts, params=jnp.zeros(2))
