"""What goes through the whole contract: the ready-made optimizers, and a few stacks."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    factory: Callable
    numbers: dict  # a value for each numeric argument that has a default
    hinted: bool = False
    forgets: bool = False  # whether its hint rises by itself, so that sums in its units can fall
    rotates: bool = False  # whether it multiplies whole matrices, and decomposes them at times

    def build(self, hint=8.0, wrap=lambda factory: factory, **numbers):
        tx = wrap(self.factory)(**numbers)
        if not self.hinted:
            return tx
        return optax.GradientTransformationExtraArgs(tx.init, partial(tx.update, next_hint=hint))


def box(tree):
    return jax.tree.map(lambda leaf: jnp.clip(leaf, -2.5, 2.5), tree)


BETTOR = {"initial_wealth": 0.5, "alpha": 2.0, "initial_hint": 8.0}
LEASH = {"k": 0.3, "p": 0.4, "initial_hint": 3.0}
LEASHED = BETTOR | LEASH | {"norm": 1.7, "restart_factor": 2.5}
TUNER = {"initial_wealth": 1e-2, "k": 0.02, "schedule": 0.9}
CONVERSION = {"power": 2.0, "interpolation": 0.7, "total_steps": 40}
COCOB = {"initial_wealth": 20.0, "alpha": 50.0, "k": 0.3}

READY_MADE = {
    "leashed": Subject(ol.leashed, LEASHED),
    "bounded": Subject(partial(ol.bounded, box), BETTOR),
    "leashed_adam": Subject(
        ol.leashed_adam, TUNER | {"weight_decay": 0.1, "b1": 0.7, "b2": 0.9, "total_steps": 40}
    ),
    "leashed_cocob": Subject(
        ol.leashed_cocob,
        COCOB | {"weight_decay": 0.1, "schedule": 0.9, "total_steps": 40},
        forgets=True,
    ),
    "leashed_soap": Subject(
        ol.leashed_soap,
        {"initial_wealth": 1e-2, "schedule": 0.9, "weight_decay": 0.1, "total_steps": 40},
        rotates=True,
    ),
}


def takes_options_of(factory):
    """`inject_hyperparams` reads a signature, so `**options` there must be spelled out."""

    def decorate(stack):
        *mine, _ = inspect.signature(stack).parameters.values()
        theirs = inspect.signature(factory).parameters.values()
        options = [each for each in theirs if each.name in LEASHED.keys() - {p.name for p in mine}]
        stack.__signature__ = inspect.Signature([*mine, *options])
        return stack

    return decorate


@takes_options_of(ol.leashed)
def averaged_leaves(power=0.0, norm=1.5, **options):
    inner = own.cautious(ol.leashed(granularity="leaf", norm=norm, **options))
    return ol.with_averaging(inner, power=power)


def fading_tanh(memory=20.0, initial_wealth=1.0, alpha=2.0, k=100.0, p=0.5):
    bettors = ol.tanh_betting(initial_wealth=initial_wealth, alpha=alpha)
    return ol.track_regret(ol.with_fading(ol.leash(bettors, k=k, p=p, lean=True), memory=memory))


@takes_options_of(ol.bounded)
def converted_curvature(power=1.0, interpolation=1.0, total_steps=None, **options):
    inner = ol.bounded(box, adapt_to_curvature=True, **options)
    conversion = {"power": power, "interpolation": interpolation, "total_steps": total_steps}
    return ol.track_regret(ol.online_to_batch(inner, **conversion))


@takes_options_of(ol.coin_betting)
def wrapped_coins(**options):
    coins = ol.coin_betting(**options)
    return ol.learner(coins, lambda state: state.inner.point(), needs_hints=True)


def guaranteed_sign(rate=0.02, k=None, initial_wealth=1e-20):
    """Adam would fail the contract by itself: it is not scale-free, for one."""
    base = optax.chain(optax.trace(0.5), optax.sign_sgd(rate))
    return ol.track_regret(ol.with_guarantee(base, k=k, initial_wealth=initial_wealth))


def guaranteed_tuner(b1=0.5, k=0.2, initial_wealth=1e-3):
    return ol.with_guarantee(ol.leashed_adam(b1=b1), k=k, initial_wealth=initial_wealth)


# With those above, they hold every public part, and a user's reduction.
STACKS = {
    "averaged-leaves": Subject(averaged_leaves, LEASHED | {"power": 3.0}),
    "fading-tanh": Subject(fading_tanh, {"memory": 9.0, "initial_wealth": 0.5, "k": 0.3, "p": 0.4}),
    "converted-curvature": Subject(converted_curvature, CONVERSION | BETTOR),
    "wrapped-coins": Subject(wrapped_coins, BETTOR | {"restart_factor": 2.5}, hinted=True),
    "tuned-sgd": Subject(
        partial(ol.tune_scale, optax.sgd(1.0, 0.9)), TUNER | {"interpolation": 0.5}
    ),
    "guaranteed-sign": Subject(guaranteed_sign, {"rate": 0.5, "k": 0.3, "initial_wealth": 1e-3}),
    "guaranteed-tuner": Subject(guaranteed_tuner, {"b1": 0.7, "k": 0.3, "initial_wealth": 0.1}),
    "fading-adam": Subject(partial(ol.leashed_adam, memory=40.0), {"memory": 9.0}),
}
SUBJECTS = READY_MADE | STACKS
QUICK = ("leashed", "leashed_adam")
_CASES = [
    pytest.param(subject, id=name, marks=() if name in QUICK else pytest.mark.slow)
    for name, subject in SUBJECTS.items()
]
_ON_HARDWARE = [
    pytest.param(s, id=f"{n}-gpu", marks=pytest.mark.gpu) for n, s in READY_MADE.items()
]
every_subject = pytest.mark.parametrize("subject", _CASES)
# For a case whose answer may depend on the device, or on how the compiler orders arithmetic.
every_subject_and_device = pytest.mark.parametrize("subject", _CASES + _ON_HARDWARE)
on_hardware = pytest.mark.parametrize("subject", _ON_HARDWARE)

STEPS = 48


def start():
    return {"b": jnp.linspace(-1, 1, 8), "w": jnp.linspace(-1, 2, 32).reshape(8, 4)}


def gradients(seed=0):
    """Biased, so that every bettor has something to win."""
    rng = np.random.default_rng(seed)
    draw = lambda leaf: 0.5 + rng.uniform(-0.7, 0.7, (STEPS, *leaf.shape))  # noqa: E731
    return jax.tree.map(lambda leaf: jnp.asarray(draw(leaf), jnp.float32), start())


def rows(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def advance(tx, params, state, grads, **extra_args):
    def step(carry, grad):
        updates, state = tx.update(grad, carry[1], carry[0], **extra_args)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, state), grads)[0]


def run(tx, params, grads, **extra_args):
    return advance(tx, params, tx.init(params), grads, **extra_args)


@functools.cache
def runner(subject):
    """(params, state, gradients, hint) -> (params, state), compiled once a subject and shape."""
    return jax.jit(lambda p, s, g, hint=8.0: advance(subject.build(hint), p, s, g))


def run_subject(subject, grads, *hint):
    return runner(subject)(start(), subject.build().init(start()), grads, *hint or [8.0])


def assert_same_path(actual, expected, tolerance=2e-4):
    """Compares two end points, to a share of the distance travelled."""
    travelled = max(float(jnp.abs(expected[k] - start()[k]).max()) for k in expected)
    assert travelled > 1e-5
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], atol=tolerance * travelled + 1e-6)


def assert_identical(actual, expected):
    """Chex has this, but `make test-gpu` does without it."""
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), actual, expected)


def assert_finite(tree):
    assert [path for path, x in jax.tree.leaves_with_path(tree) if not np.isfinite(x).all()] == []
