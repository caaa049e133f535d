"""With `memory`, an optimizer follows a change however late it comes."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from tests.problems import WEIGHTS, layers, linear_gradient, noise, train

pytestmark = pytest.mark.long

NETWORKS = [ol.leashed_cocob, ol.leashed_adam, ol.leashed_soap]
CONVERTED = partial(ol.online_to_batch, ol.leash(ol.tanh_betting(), lean=True))


def error_after_a_shift(tx, at, factor=lambda t: 1):
    def gradient(t, w):
        return factor(t) * linear_gradient(t, w - (t >= at))

    return jnp.abs(train(tx, gradient, jnp.zeros(8), at + 1_000)[0] - WEIGHTS - 1).max()


@pytest.mark.parametrize("build", [*NETWORKS, CONVERTED])
def test_a_late_shift_is_followed(build):
    assert error_after_a_shift(build(memory=300), 20_000) < 0.2


def test_without_memory_it_is_not():
    assert error_after_a_shift(ol.leashed_cocob(), 20_000) > 0.4


@pytest.mark.parametrize("build", NETWORKS[:2])
@pytest.mark.parametrize(
    "factor",
    [
        pytest.param(lambda t: jnp.where(t % 1_000 == 500, 1e6, 1), id="spikes for ever"),
        pytest.param(lambda t: jnp.where((t > 1_000) & (t < 95_000), 0, 1), id="a long silence"),
        pytest.param(lambda t: jnp.where(t > 50_000, 1e-12, 1), id="a fall"),
        pytest.param(lambda t: jnp.where(t > 50_000, 1e12, 1), id="a rise"),
    ],
)
def test_nothing_on_the_way_costs_it_that(build, factor):
    assert error_after_a_shift(build(memory=300), 100_000, factor) < 0.2


@pytest.mark.parametrize("build", NETWORKS[:2])
def test_relu_units_survive_labels_that_keep_changing(build):
    centres = noise(0, (10, 16), 2)

    def loss(params, t):
        kinds = noise(t, (16, 10)).argmax(1)
        x = centres[kinds] + 0.5 * noise(t, (16, 16), 1)
        for weights, bias in params[:-1]:
            x = jax.nn.relu(x @ weights + bias)
        labels = noise(t // 200, (10,), 3).argsort()[kinds]
        logits = x @ params[-1][0] + params[-1][1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    start, steps = layers(16, 32, 32, 10), jnp.arange(30_000)
    run = ol.play(build(memory=200), lambda t, w: jax.grad(loss)(w, t), start=start, steps=30_000)
    losses = jax.vmap(loss)(run.iterates, steps)
    assert losses[-5_000:].mean() < min(1.0, 1.25 * losses[1_000:6_000].mean())


@pytest.mark.parametrize("build", NETWORKS[:2])
def test_a_schedule_of_zero_stops_the_fading_too(build):
    tx = build(memory=20, schedule=lambda t: 1.0 * (t < 500))
    iterates = ol.play(tx, linear_gradient, start=jnp.zeros(8), steps=3_000).iterates
    assert jnp.abs(iterates[-1] - iterates[1_000]).max() < 0.05 < 1 < jnp.abs(iterates[-1]).max()


@pytest.mark.parametrize("build", NETWORKS[:2])
@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize(("start", "end"), [(0.0, 1e4), (1e4, 0.0)])
def test_a_target_that_moves_far_away_is_reached(build, spread, start, end):
    def gradient(t, w):
        return w - jnp.where(t < 2_000, start + 1, end) + spread * noise(t, (4,))

    leash = {"k": 1e6} if build is ol.leashed_cocob else {}
    found, _ = train(build(memory=300, **leash), gradient, jnp.full(4, start), 8_000)
    assert jnp.abs(found - end).max() < 100


@pytest.mark.parametrize("build", NETWORKS[:2])
def test_a_frozen_leaf_stays_put_and_harms_no_other(build):
    tx = optax.chain(build(memory=100), optax.masked(optax.set_to_zero(), [False, True]))
    gradient = lambda t, w: [linear_gradient(t, w[0]), jnp.ones(8)]  # noqa: E731
    (moving, frozen), _ = train(tx, gradient, [jnp.zeros(8), jnp.ones(8)], 20_000)
    assert jnp.abs(moving - WEIGHTS).max() < 0.25 and (frozen == 1).all()
