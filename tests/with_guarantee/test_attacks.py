"""No base and no gradients take `with_guarantee` past its bound, though they come close."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import oracle

STEPS, RADII = 400, jnp.array([0, 1e-3, 1, 1e2, 1e5])
NOISE = np.random.default_rng(0).normal(size=(STEPS, 3))
# Its updates are whatever it is told.
PUPPET = optax.GradientTransformationExtraArgs(
    lambda params: (), lambda grads, state, params=None, *, move, **_: (move, state)
)


def game(adversary, steps=STEPS, start=(0.0, 0.0, 0.0), **options):
    """From the step and the guarantee's state, the adversary gives a gradient and an update."""
    tx, start = ol.track_regret(ol.with_guarantee(PUPPET, **options)), jnp.array(start)

    def step(carry, t):
        params, state = carry
        grads, move = adversary(t, state.inner.inner)
        updates, state = tx.update(grads, state, params, move=move)
        return (params + updates, state), (params, grads)

    (_, state), played = jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))
    return state, *played


def test_it_follows_its_equations(x64):
    t = np.arange(STEPS)[:, None]
    grads = jnp.asarray((NOISE + np.where(t % 200 < 90, -1, 1)) * 1.01**t)
    moves = jnp.asarray(0.05 * NOISE[::-1] + np.where(t < 250, 0.1, -0.2))
    options = {"k": 0.7, "initial_wealth": 1e-3}
    expected, found = oracle.Guaranteed(np.linalg.norm(grads[0]), 3, *options.values()), []
    for g, move in zip(np.array(grads), np.array(moves), strict=True):
        found.append((expected.point, expected.s, expected.most))
        expected.update(g, move)
    points, shares, limits = map(np.array, zip(*found, strict=True))
    assert (shares == 1).any() and (limits < 1).any() and (shares < 0.9 * limits).any()
    played = game(lambda t, _: (grads[t], moves[t]), **options)[1]
    np.testing.assert_allclose(played, points, rtol=1e-7, atol=1e-10)


def side(state):
    return jnp.where(state.point() >= 0, 1.0, -1.0)


def to(state, distance):
    """The update that leaves the base this far along the first axis."""
    return distance * jnp.eye(3)[0] - state.displacement


def lure(t, turn, state):
    """Wins on a tiny stake, which builds up its share, and then stakes its whole wealth."""
    stake = jnp.minimum(state.wealth.value, jnp.sqrt(t * 1.0))
    grads = jnp.where(state.distance > 1e-5, 1.0, -1.0) * jnp.eye(3)[0]
    return grads, to(
        state, jnp.where((t % turn == turn - 1) | (t == STEPS - 2), 0.99 * stake, 1e-6)
    )


ADVERSARIES = [
    lure,
    lambda t, turn, state: (side(state), 1e3 * side(state)),
    # Wins in small coin, and loses in large.
    lambda t, turn, state: (jnp.where(t < turn, -1e-9, side(state)), jnp.ones(3)),
    lambda t, turn, state: (jnp.where(t % turn > 0, -1, 3) * 1.03**t * side(state), jnp.ones(3)),
    # Hides Leashed's point from the loss, by moving against it.
    lambda t, turn, state: (jnp.where(t < turn, -1.0, side(state)), -state.point()),
    lambda t, turn, state: (side(state), jnp.where(t < turn, 1.0, jnp.array([np.nan, np.inf, 1]))),
    lambda t, turn, state: (side(state), 10.0 ** (t % turn) * jnp.asarray(NOISE)[t]),
    lambda t, turn, state: (jnp.asarray(NOISE)[t] ** 5, to(state, (t % 2) * 10.0**turn)),
]


@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
def test_an_adversary_who_is_also_the_base(wide, request):
    if wide:
        request.getfixturevalue("x64")

    @jax.jit
    def attack(index, turn):
        def adversary(t, state):
            each = [jnp.broadcast_arrays(*one(t, turn, state), NOISE[0])[:2] for one in ADVERSARIES]
            return jnp.array(each)[index]

        state, points, grads = game(adversary, k=1.0)
        sizes = jnp.linalg.norm(grads, axis=1)
        facts = {"steps": STEPS, "max_gradient": sizes.max(), "first_gradient": sizes[0]}
        promise = ol.regret_bound(ol.with_guarantee(PUPPET, k=1.0), RADII, **facts)
        regret = jnp.vdot(grads, points) + RADII * jnp.linalg.norm(grads.sum(0))
        return regret, jax.vmap(lambda r: ol.certificate(state, radius=r))(RADII), promise, points

    closest = 0
    for index, turn in np.broadcast(np.arange(len(ADVERSARIES))[:, None], [3, 10, 30, 200]):
        regret, found, promise, points = jax.device_get(attack(index, turn))
        assert np.all(np.linalg.norm(points, axis=1) <= 2.001 * np.arange(STEPS) ** 0.5)
        assert np.all(np.abs(found.regret - regret) <= 1e-4 * found.bound), (index, turn)
        assert np.all(regret <= found.bound), (index, turn)
        assert np.all(found.bound <= 1.001 * promise) and np.all(promise < np.inf), (index, turn)
        closest = max(closest, regret[0] / found.bound[0])
    assert closest > 0.95


@pytest.mark.long
def test_gradients_and_updates_chosen_by_gradient_ascent(x64):
    adam = optax.adam(0.1)

    def share_of_bound(logs, radius):
        grads, moves = jnp.sinh(logs)
        options = {"k": 0.3, "initial_wealth": 1e-2}
        state = game(lambda t, _: (grads[t], moves[t]), 100, 0.0, **options)[0]
        regret, bound, _ = ol.certificate(state, radius=radius)
        return regret / jax.lax.stop_gradient(bound)

    def ascent(first, radius):
        def step(carry, _):
            share, slope = jax.value_and_grad(share_of_bound)(carry[0], radius)
            updates, state = adam.update(-slope, carry[1])
            return (carry[0] + updates, state), share

        return jax.lax.scan(step, (first, adam.init(first)), length=150)[1]

    first = np.random.default_rng(1).normal(size=(6, 2, 100))
    shares = jax.jit(jax.vmap(ascent))(first, jnp.array([0, 0, 0, 1e-3, 0.1, 3]))
    assert 0.5 < shares.max() <= 1
    assert np.median(shares.max(1) - shares[:, 0]) > 0.1  # the attack does gain


def test_the_bound_is_leasheds_and_one_term_which_follows_the_starts_norm():
    facts = {"steps": 10_000, "max_gradient": 2.0, "first_gradient": 2.0}
    own = ol.regret_bound(ol.leashed(initial_wealth=1e-20), 10.0, **facts)
    tx = ol.with_guarantee(optax.adam(1.0))
    for start, k in ((0.0, 100), (jnp.array([300.0, 400.0]), 500)):
        found = ol.regret_bound(tx, 10.0, **facts, params=start)
        assert found == pytest.approx(float(own + 2 * k * 100))
    assert ol.regret_bound(tx, 10.0, **facts, params=0.0) < 0.6 * 2 * 10 * 10_000
    with pytest.raises(ValueError, match="norm of the start: pass that as `params=`"):
        ol.regret_bound(tx, 10.0, **facts)


def test_the_certificate_knows_the_starts_norm():
    state = game(lambda t, _: (jnp.ones(3), jnp.ones(3) * 2e3), 2, (0.0, 0.0, 1e4))[0]
    regret, bound, _ = ol.certificate(state, radius=0.0)
    assert regret == pytest.approx(6e3) and bound == pytest.approx(6**0.5 * 1e4)
