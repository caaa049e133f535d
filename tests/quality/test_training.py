"""The tasks measure what they say, and the peers are Optax's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks import large
from benchmarks.quality import drift, losses, peers
from benchmarks.quality.data import equations, images, tabular
from benchmarks.quality.data.splits import unsplit
from benchmarks.quality.models import fields, lora
from benchmarks.quality.models.generative import Posterior
from benchmarks.quality.models.plain import Linear
from benchmarks.quality.models.sequences import GPT, Transformer
from benchmarks.quality.recipe import Recipe, decay_options
from benchmarks.quality.task import Task
from benchmarks.quality.train import train

KEY = jax.random.key(0)
SGD = Recipe(lambda rate, steps, decay: optax.sgd(rate))
# One bias, to be moved from 0 to 1: each step of SGD multiplies the error by 1 - 2 rate.
BIAS = Task(Linear(1), lambda: unsplit(np.zeros((4, 1)), np.ones(4)), 10, 4, losses.squared_error)


def trained(task, recipe, rate, **options):
    return train(task, {"own": recipe}, "own", rate, **options)["own"]


def test_forms_share_a_run_only_if_they_take_the_same_path():
    forms = peers.forms(lambda rate, _: optax.sgd(rate), peers.COSINE)
    assert list(train(BIAS, forms, "average 8", 0.05)) == ["average 2", "average 8"]
    ((form, run),) = train(BIAS, forms, "cosine", 0.05).items()
    rates = np.asarray(optax.cosine_decay_schedule(0.05, 10)(np.arange(10)))
    assert (form, run.test) == ("cosine", pytest.approx(np.prod(1 - 2 * rates) ** 2, rel=1e-5))


def test_the_curve_is_the_loss_at_even_stages_and_changes_nothing():
    result = trained(dataclasses.replace(BIAS, curve_points=5), SGD, 0.05)
    np.testing.assert_allclose(result.curve, 0.81 ** np.arange(2, 11, 2), rtol=1e-5)
    assert result.test == pytest.approx(trained(BIAS, SGD, 0.05).test)


def test_the_online_loss_is_taken_before_each_step_on_the_changed_batch():
    def flip(batch, progress):
        return batch[0], jnp.where(progress < 0.5, 1, -1) * batch[1]

    # This rate fits a batch in one step, so only the first step and the change cost anything.
    result = trained(dataclasses.replace(BIAS, drift=flip), SGD, 0.5)
    assert result.test == pytest.approx((1 + 4) / 10)


def test_gradients_are_clipped():
    assert trained(dataclasses.replace(BIAS, clip=0.5), SGD, 0.1).test == pytest.approx(0.25)


def test_an_optimizer_is_given_the_loss_and_a_spike_multiplies_it():
    def step_by_loss(grads, state, params, *, value):
        return jax.tree.map(lambda g: -jnp.sign(g) * value, grads), state

    tx = optax.GradientTransformationExtraArgs(lambda _: (), step_by_loss)
    task, recipe = dataclasses.replace(BIAS, steps=1), Recipe(lambda *_: tx)
    assert trained(task, recipe, 1.0).test == 0
    assert trained(task, recipe, 1.0, is_spiked=True).test == pytest.approx(1e12, rel=1e-4)


def test_half_precision_stalls_an_optimizer_that_has_no_master_copy():
    task = dataclasses.replace(BIAS, dtype=jnp.bfloat16, steps=2_000)
    assert trained(task, SGD, 0.004).test > 0.01
    assert trained(task, SGD, 0.004, master_copy=True).test < 1e-4


def test_a_permutation_holds_for_its_period():
    batch = jnp.arange(50.0)[None], jnp.arange(10)
    for change, part in ((drift.pixels_permuted, 0), (drift.labels_permuted, 1)):
        first, soon, last = (change(batch, jnp.float32(p))[part] for p in (0, 0.05, 0.999))
        np.testing.assert_array_equal(first, soon)
        np.testing.assert_array_equal(np.sort(last), batch[part])
        assert (first != last).any()


def test_adapters_start_at_the_frozen_network_and_move_only_its_kernels():
    frozen = jax.jit(Transformer().init)(KEY, jnp.zeros((1, 4), int))["params"]
    factors = lora.adapters(frozen, 2, KEY)
    jax.tree.map(np.testing.assert_array_equal, lora.merged(frozen, factors), frozen)
    moved = optax.tree.sub(lora.merged(frozen, jax.tree.map(lambda x: x + 1, factors)), frozen)
    for path, change in jax.tree.leaves_with_path(moved):
        assert change.any() == (path[-1].key == "kernel")
    out = moved["MultiHeadAttention_0"]["out"]["kernel"]
    assert np.linalg.matrix_rank(out.reshape(-1, out.shape[-1]), tol=1e-3) == 1


def test_a_new_head_is_trained_whole_beside_the_adapters():
    frozen = {"body": {"kernel": jnp.ones((3, 3))}, "head": {"kernel": jnp.ones((3, 2))}}
    factors = lora.adapters(frozen, 1, KEY)
    assert sum(leaf.size for leaf in jax.tree.leaves(factors)) == 3 + 3 + 6
    assert (lora.merged(frozen, optax.tree.scale(2, factors))["head"]["kernel"] == 2).all()


def test_the_larger_transformer_has_its_size_and_cannot_see_ahead():
    shapes = jax.eval_shape(large.TASKS["large"].model.init, KEY, jnp.zeros((1, 64), int))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == 803_968
    model, tokens = GPT(8, width=8, layers=1, heads=2), jnp.zeros((2, 6), int)
    params = jax.jit(model.init)(KEY, tokens)
    before, after = (jax.jit(model.apply)(params, t) for t in (tokens, tokens.at[0, 3].set(1)))
    np.testing.assert_array_equal((before != after).any(-1), [[0, 0, 0, 1, 1, 1], [0] * 6])


def test_the_known_solutions_leave_no_residual(monkeypatch):
    def residual(model, solution, splits):
        places, targets = splits.test
        inside = ((places > 0.1) & (places < 0.9)).all(1)
        monkeypatch.setattr(fields, "_tanh_network", lambda *_: lambda p: solution(*p.T))
        return np.abs(jax.jit(model.apply)({}, places) - targets)[inside].max()

    def string(x):
        return (jnp.sin(jnp.pi * x) + jnp.sin(4 * jnp.pi * x) / 4) / (x * (1 - x))

    def rod(x, t):
        return jnp.sin(2 * jnp.pi * x) * jnp.expm1(-(jnp.pi**2) * t / 5) / (4 * x * (1 - x) * t)

    def spring(t):
        place = jnp.exp(-2 * t) * (jnp.cos(14 * t) + jnp.sin(14 * t) / 7)
        return (place - 1) / jnp.tanh(5 * t) ** 2

    assert residual(fields.String(), string, equations.loaded_string()) < 1e-3
    assert residual(fields.Rod(), rod, equations.no_residual(2, 4)) < 1e-3
    assert residual(fields.Spring(), spring, equations.no_residual(1, 4)) < 1e-3


def test_the_variational_loss_is_the_negative_elbo():
    task = Task(Posterior(), tabular.tumours, 1, None, losses.negative_elbo)
    below = jnp.array([[9.0, 9.0], [0.5, 9.0]])
    params = {"mean": jnp.array([1.0, 0.0]), "log_sd": jnp.log(jnp.array([2.0, 1])), "below": below}
    from_prior = (1 + (4 + 0.25 + 1) - 2) / 2 - np.log(2)
    loss = task.mean_loss(params, None, (jnp.zeros((3, 2)), jnp.ones(3)))
    assert loss == pytest.approx(3 * np.log(2) + from_prior, rel=1e-5)


def test_held_out_targets_are_the_distribution_of_the_noisy_labels(monkeypatch):
    monkeypatch.setattr(images, "fashion", lambda: unsplit(np.zeros(50_000), np.full(50_000, 3)))
    splits = images.fashion_mislabelled()
    truth = splits.test[1][0]
    np.testing.assert_allclose(splits.train[1].mean(0), truth, atol=0.01)
    assert truth[3] == pytest.approx(0.37)
    assert losses.divergence(np.log(truth), truth) == pytest.approx(0, abs=1e-6)


def _end_of(tx, scored=lambda state, params: params):
    def step(t, carry):
        params, state = carry
        updates, state = tx.update(jax.tree.map(lambda x: x - jnp.sin(t), params), state, params)
        return optax.apply_updates(params, updates), state

    params = {"matrix": jnp.ones((2, 2)), "vector": jnp.ones(2)}
    params, state = jax.lax.fori_loop(0, 100, step, (params, tx.init(params)))
    return scored(state, params)


def test_the_yardsticks_decayed_adam_is_optaxs():
    # Optax's warm-up starts at 0, and ours a step further on.
    schedule = optax.warmup_cosine_decay_schedule(0, 0.01, 5, 100)
    expected = optax.adamw(lambda t: schedule(t + (t < 5)), **decay_options(0.5))
    build, _, options, _ = peers.YARDSTICK["warm-up, cosine"]
    ends = _end_of(build(0.01, 100, 0.5, *options)), _end_of(expected)
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-5), *ends)
    assert ends[0]["matrix"][0, 0] < ends[0]["vector"][0] - 0.05


def test_the_yardsticks_schedule_free_is_optaxs():
    build, scored, *_ = peers.SCHEDULE_FREE
    expected = optax.contrib.schedule_free_adamw(0.01, weight_decay=0.5)
    # In so short a run the warm-up is over in the first step.
    ends = _end_of(build(0.01, 20, 0.5), scored), _end_of(expected, scored)
    np.testing.assert_allclose(ends[0]["matrix"], ends[1]["matrix"], rtol=1e-4)
