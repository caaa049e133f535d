"""Regimes in which a learned step size tends to go wrong, beside an optimizer that copes."""

from itertools import pairwise

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.random import fold_in, normal
from sklearn.datasets import load_digits

import optax_leashed as ol

pytestmark = pytest.mark.long

SEEDS = jax.random.split(jax.random.key(0), 4)


def fit(tx, loss, start, steps, key):
    """Minimises `loss(params, key, t)`."""
    gradient = lambda t, params: jax.grad(loss)(params, fold_in(key, t), t)  # noqa: E731
    run = ol.play(tx, gradient, start=start, steps=steps)
    return run.params, run.state


def average(params, state):
    return ol.eval_params(state, params)


def layers(key, *widths):
    shapes = enumerate(pairwise(widths))
    return [(normal(fold_in(key, i), (a, b)) / a**0.5, jnp.zeros(b)) for i, (a, b) in shapes]


def network(params, x, activation=jnp.tanh):
    for weights, bias in params[:-1]:
        x = activation(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def play_gan(tx, key):
    """The generator a + b z against data from N(2, 0.5^2)."""

    def critic_loss(critic, generator, z):
        real, fake = 2 + 0.5 * z[0], generator[0] + generator[1] * z[1]
        return jax.nn.softplus(jnp.stack([-network(critic, real), network(critic, fake)])).mean()

    def generator_loss(generator, critic, z):
        return jax.nn.softplus(-network(critic, generator[0] + generator[1] * z[2])).mean()

    def move(loss, player, rival, z):
        updates, state = tx.update(jax.grad(loss)(player[0], rival[0], z), player[1], player[0])
        return optax.apply_updates(player[0], updates), state

    def step(players, z):
        critic = move(critic_loss, players[1], players[0], z)
        return (move(generator_loss, players[0], critic, z), critic), None

    players = tuple((p, tx.init(p)) for p in (jnp.array([0.0, 1.0]), layers(key, 1, 12, 1)))
    return jax.lax.scan(step, players, normal(fold_in(key, 9), (4_000, 3, 64, 1)))[0][0]


@pytest.mark.optimised  # the game is chaotic, so its end depends on the rounding
def test_a_gan_finds_its_data():
    """Adam at 3e-3 ends up to about 0.3 away too. About one game in ten ends further off."""
    keys = jax.random.split(jax.random.key(0), 32)
    ended = jax.vmap(lambda key: play_gan(ol.leashed_adam(), key))(keys)
    for generator in (ended[0], average(*ended)):
        errors = jnp.abs(jnp.abs(generator) - jnp.array([2, 0.5])).max(1)
        assert (errors < 0.3).mean() >= 0.75 and jnp.median(errors) < 0.2 and errors.max() < 0.8


def test_noisy_regression_is_as_good_as_with_adam_at_a_small_rate():
    def error(key, tx, scored):
        truth = normal(key, (32,)) / 32**0.5

        def loss(weights, key, _):
            noise = 3 * normal(fold_in(key, 1), (8,))
            return jnp.mean((normal(key, (8, 32)) @ (weights - truth) - noise) ** 2)

        return jnp.sum((scored(*fit(tx, loss, jnp.zeros(32), 2_000, key)) - truth) ** 2)

    ours = jax.vmap(lambda key: error(key, ol.leashed_adam(), average))(SEEDS)
    adams = jax.vmap(lambda key: error(key, optax.adam(1e-3), lambda params, _: params))(SEEDS)
    assert ours.mean() < adams.mean()


def curve_loss(params, key, _):
    x = jax.random.uniform(key, (32, 1), minval=-2, maxval=2)
    noise = 0.1 * normal(fold_in(key, 1), x.shape)
    return jnp.mean((network(params["used"], x) - jnp.sin(3 * x) - noise) ** 2)


def fit_curve(tx, **unused):
    return fit(tx, curve_loss, {"used": layers(SEEDS[0], 1, 32, 32, 1)} | unused, 2_000, SEEDS[1])


WARM_UP = optax.linear_schedule(0, 1, 600)


@pytest.mark.parametrize("unused", [jnp.float32(100), jnp.zeros(10_000)], ids=["large", "many"])
@pytest.mark.parametrize(
    "tx",
    [ol.leashed_adam(schedule=WARM_UP), ol.tune_scale(optax.sgd(1.0, 0.9))],
    ids=["leashed_adam", "tune_scale"],
)
def test_a_param_with_no_gradient_changes_nothing(tx, unused):
    def visited(**unused):
        gradient = lambda t, w: optax.tree.zeros_like(w) | {"used": w["used"] - 3}  # noqa: E731
        start = {"used": jnp.linspace(-1, 1, 8)} | unused
        return ol.play(tx, gradient, start=start, steps=100).iterates["used"]

    chex.assert_trees_all_close(visited(unused=unused), visited(), atol=1e-5)


def test_a_warm_up_beside_a_large_unused_param_does_not_inflate_the_step_size():
    def outcome(params, state):
        losses = [curve_loss(average(params, state), fold_in(SEEDS[2], i), 0) for i in range(30)]
        return np.array([ol.diagnostics(state)["step_size"], np.mean(losses)])

    warmed = outcome(*fit_curve(ol.leashed_adam(schedule=WARM_UP), unused=100.0))
    assert np.all(warmed < [1.5, 1.25] * outcome(*fit_curve(ol.leashed_adam())))


def test_a_leaf_that_gradients_reach_late_does_not_inflate_the_step_size():
    def gradient(t, w):
        noise = normal(fold_in(SEEDS[0], t), (2, 20))
        return [w[0] - 0.1 + noise[0], jnp.where(t > 500, w[1] - 100 + noise[1], 0)]

    def step_size(steps):
        start = [jnp.full(20, 0.1), jnp.full(20, 100.0)]
        run = ol.play(ol.leashed_adam(), gradient, start=start, steps=steps)
        return ol.diagnostics(run.state)["step_size"]

    assert step_size(505) < 2 * step_size(500)


def test_it_keeps_up_with_pixels_that_are_permuted_twenty_times():
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))
    orders = jax.vmap(lambda i: jax.random.permutation(fold_in(SEEDS[0], i), 64))(jnp.arange(20))

    def logits(params, rows, phase):
        return network(params, images[rows][:, orders[phase]] / 16, jax.nn.relu)

    def loss(params, key, t):
        rows = jax.random.randint(key, (32,), 0, len(labels))
        found = logits(params, rows, t // 200)
        return optax.softmax_cross_entropy_with_integer_labels(found, labels[rows]).mean()

    def accuracy(params):
        return jnp.mean(logits(params, slice(None), -1).argmax(1) == labels)

    ours, adams = (
        fit(tx, loss, layers(SEEDS[1], 64, 64, 10), 4_000, SEEDS[2])
        for tx in (ol.leashed_adam(), optax.adam(3e-3))
    )
    assert min(accuracy(ours[0]), accuracy(average(*ours))) > accuracy(adams[0]) - 0.02 > 0.85


def test_a_physics_informed_network_is_level_with_cosine_adam_and_keeps_improving():
    """u'' = -pi^2 sin(pi x) on [-1, 1], with u = 0 at both ends."""
    points = jnp.linspace(-1, 1, 64)

    def loss(params, *_):
        u = lambda x: network(params, x[None])[0]  # noqa: E731
        residual = jax.vmap(jax.grad(jax.grad(u)))(points) + jnp.pi**2 * jnp.sin(jnp.pi * points)
        return jnp.mean(residual**2) + u(points[0]) ** 2 + u(points[-1]) ** 2

    def decades(tx, steps, scored=average):
        def final_loss(key):
            return loss(scored(*fit(tx, loss, layers(key, 1, 16, 16, 1), steps, key)))

        return jnp.log10(jax.jit(jax.vmap(final_loss))(SEEDS)).mean()

    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, 1e-2, 300, 6_000))
    ours = decades(ol.leashed_adam(), 6_000)
    assert ours < decades(adam, 6_000, lambda params, _: params) + np.log10(3)
    assert ours < decades(ol.leashed_adam(), 2_000) - np.log10(2)


def test_a_gaussian_process_is_fitted_in_a_hundred_steps():
    x = 10 * jax.random.uniform(SEEDS[0], (60,))
    y = 3 * jnp.sin(2 * x) + 0.2 * normal(SEEDS[1], (60,))

    def loss(logs, *_):
        scale, length, noise = jnp.exp(logs)
        kernel = scale**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        covariance = kernel + (noise**2 + 1e-4) * jnp.eye(60)
        return -jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(60), covariance)

    ours, prodigys = (
        fit(tx, loss, jnp.zeros(3), 100, SEEDS[2])
        for tx in (ol.leashed_adam(), optax.contrib.prodigy())
    )
    assert loss(average(*ours)) < loss(prodigys[0]) + 0.5
