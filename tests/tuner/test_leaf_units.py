"""Each leaf steps in a unit of its own, and its step is held in that unit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from benchmarks import fits
from tests.problems import WEIGHTS, layers, linear_gradient, network, noise, train

both = pytest.mark.parametrize("build", [ol.leashed_adam, ol.leashed_cocob])


@both
@pytest.mark.parametrize("as_params", [jnp.array, list], ids=["a vector", "scalars"])
def test_a_textbook_fit_needs_no_rescaling(as_params, build):
    """Michaelis-Menten on the Puromycin data (Treloar, 1974). The least loss is 99.6."""
    dose = jnp.repeat(jnp.array([0.02, 0.06, 0.11, 0.22, 0.56, 1.1]), 2)
    rate = jnp.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0])

    def loss(params):
        return jnp.mean((params[0] * dose / (params[1] + dose) - rate) ** 2)

    start = as_params([100.0, 0.1])
    assert loss(train(build(), lambda t, w: jax.grad(loss)(w), start, 2_000)[0]) < 100


@pytest.mark.long
@pytest.mark.parametrize("model", ["decay", "logistic growth"])
def test_fits_in_raw_units_reach_the_noise_floor(model):
    keys, tx = jax.random.split(jax.random.key(1), 50), ol.leashed_adam()
    assert jax.vmap(lambda key: fits.excess(fits.MODELS[model], tx, True, key))(keys).max() < 1.05


@pytest.mark.long
@both
def test_a_critic_with_large_targets_leaves_the_actor_beside_it_alone(build):
    def actors_loss(params, x):
        return jnp.mean((network(params, x)[:, 0] - jnp.sin(x[:, 0])) ** 2)

    def share_left(scale):
        def loss(params, x):
            returns = scale * (1 + jnp.sin(x[:, 1]) + 0.3 * x[:, 2])
            miss = network(params["critic"], x[:, :2])[:, 0] - returns
            return actors_loss(params["actor"], x[:, :2]) + jnp.mean(miss**2)

        start = {"actor": layers(2, 24, 1), "critic": layers(2, 24, 1)}
        gradient = lambda t, w: jax.grad(loss)(w, noise(t, (8, 3)))  # noqa: E731
        found, x = train(build(), gradient, start, 3_000)[0], noise(10**6, (500, 2))
        return actors_loss(found["actor"], x) / actors_loss(start["actor"], x)

    assert jax.vmap(share_left)(jnp.array([1, 1e2, 1e4])).max() < 0.02


@pytest.mark.long
def test_a_step_that_peaks_too_high_for_a_deep_narrow_network_comes_down():
    def target(x):
        return jnp.tanh(x @ noise(0, (8, 8), 1) / 2) @ noise(0, (8,), 2) / 2

    def loss(params, x):
        hidden = jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), x, params[0])[0]
        return jnp.mean((hidden @ params[1] - target(x)) ** 2)

    def share_left(start):
        gradient = lambda t, w: jax.grad(loss)(w, noise(t, (8, 8)))  # noqa: E731
        found, x = train(ol.leashed_adam(), gradient, start, 1_500)[0], noise(10**6, (256, 8))
        return loss(found, x) / jnp.mean(target(x) ** 2)

    rng = np.random.default_rng(0)
    starts = np.linalg.qr(rng.normal(size=(4, 24, 8, 8)))[0], rng.normal(size=(4, 8)) / 3
    assert jax.vmap(share_left)(jax.tree.map(jnp.float32, starts)).max() < 0.15


@pytest.mark.long
def test_a_tiny_embedding_before_a_layer_norm_does_not_hold_the_rest_back():
    truth = jax.nn.log_softmax(noise(0, (24, 4), 1) @ noise(0, (4, 24), 2))

    def loss(params, rows):
        h = jax.nn.standardize(params[0][rows], epsilon=1e-6)
        found = jax.nn.log_softmax((h + jax.nn.relu(h @ params[1])) @ params[2])
        return jnp.mean(jnp.sum(jnp.exp(truth[rows]) * (truth[rows] - found), 1))

    def end(tx):
        start = [1e-4 * noise(1, (24, 12), 1), *(0.3 * noise(n, (12, n), 1) for n in (12, 24))]
        gradient = lambda t, w: jax.grad(loss)(w, noise(t, (8, 24)).argmax(1))  # noqa: E731
        return loss(ol.play(tx, gradient, start=start, steps=2_000).params, jnp.arange(24))

    assert end(ol.leashed_adam(total_steps=2_000)) < end(optax.adam(1e-2))


@pytest.mark.parametrize(("target", "steps"), [(1e6, 500), (1e8, 3_000)])
def test_a_far_target_is_reached(target, steps):
    found, _ = train(
        ol.leashed_adam(), lambda t, w: w - target * (1 + 0.1 * noise(t, ())), 0.0, steps
    )
    assert found == pytest.approx(target, rel=0.05)


def test_no_unit_outgrows_the_cube_of_the_steps():
    moves = jnp.diff(ol.play(ol.leashed_adam(b1=0.0), -jnp.ones(3_000)).iterates)
    t = jnp.arange(11.0, 3_000)
    assert moves[-1] > 1e7 and (moves[10:] < 0.1 * t**3 * t ** (0.2 - 0.5)).all()


def test_entries_that_are_held_at_a_clamp_do_not_lengthen_their_leafs_steps():
    target = jnp.where(jnp.arange(40) < 20, -5.0, 0.5)
    tx = optax.chain(ol.leashed_adam(), optax.keep_params_nonnegative())
    found, run = train(tx, lambda t, w: w - target + noise(t, (40,)), jnp.ones(40), 5_000)
    assert jnp.abs(found - jnp.maximum(target, 0)).max() < 0.1
    assert ol.diagnostics(run.state)["step_size"] < 0.03


def test_a_leaf_that_thaws_brings_no_winnings_from_its_frozen_time():
    def step_size(push):
        def gradient(t, w):
            fine = [x - 1.001 + 0.001 * noise(t, (200,), i) for i, x in enumerate(w)]
            return [jnp.where(t < 300, push, fine[0]), fine[1]]

        freeze = optax.conditionally_transform(optax.freeze([True, False]), lambda t: t < 300)
        run = train(optax.chain(ol.leashed_adam(), freeze), gradient, [jnp.ones(200)] * 2, 600)[1]
        return ol.diagnostics(run.state)["step_size"]

    assert step_size(-1e-3) < 2 * step_size(0.0)


DECAYING = {
    "leashed_adam": lambda: ol.leashed_adam(weight_decay=1.0),
    "leashed_soap": lambda: ol.leashed_soap(weight_decay=1.0),
    "tune_scale": lambda: ol.tune_scale(optax.adamw(1.0, weight_decay=1.0)),
}


@pytest.mark.parametrize("name", DECAYING)
def test_weight_decay_has_adamws_meaning(name):
    """Most weights start at their optimum, so the decay is all that moves them at first."""
    start = jnp.where(jnp.arange(48) < 40, 3.0, 0.0)
    gradient = lambda t, w: w - jnp.maximum(start, 0.5) + noise(t, (48,))  # noqa: E731
    adamw = ol.with_averaging(optax.adamw(0.01, weight_decay=1.0), power=3)
    ours, theirs = (train(tx, gradient, start, 3_000)[0] for tx in (DECAYING[name](), adamw))
    np.testing.assert_allclose(ours, theirs, atol=0.1)


@pytest.mark.parametrize("pause", [3_000, 20_000])
def test_a_long_pause_costs_nothing(pause):
    def gradient(t, w):
        return linear_gradient(t, w) * ((t < 500) | (t >= 500 + pause))

    found, _ = train(ol.leashed_adam(), gradient, jnp.zeros(8), 550 + pause)
    assert jnp.abs(found - WEIGHTS).max() < 0.05


@both
def test_the_average_follows_the_params_into_a_flat_minimum(build):
    found, _ = train(build(), lambda t, w: -1.0 * (w < 3), jnp.zeros(20), 1_000)
    assert (found >= 3).all()


def test_momentum_does_not_lock_when_small_gradients_oppose_a_large_one():
    grads = jnp.where(jnp.arange(5_000) % 200 == 199, -200.0, 1e-9)
    assert optax.tree.get(ol.play(ol.adam_direction(), grads).state, "opposed") < 0.1


def test_the_first_step_follows_the_initial_wealth_with_no_jump():
    def first_step(wealth):
        return -ol.play(ol.leashed_adam(initial_wealth=wealth, b1=0.0), jnp.ones((1, 50))).params

    wealths = jnp.array([0.99e-6, 1e-6, 1.01e-6, 1.03e-6])
    np.testing.assert_allclose(jax.vmap(first_step)(wealths)[:, 0] / wealths, 0.99, rtol=1e-3)


def test_a_scalar_with_no_gradient_leaves_derivatives_finite_in_float32():
    def end(scale):
        return ol.play(
            ol.leashed_adam(), scale * jnp.array([[1.0, 0.0]] * 9), start=scale * jnp.ones(2)
        ).params.sum()

    assert jnp.isfinite(jax.grad(end)(1.0))
