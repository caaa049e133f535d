"""Every public transformation. One more line here puts a new one through the whole contract."""

import dataclasses
import functools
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
    reach: float = np.inf  # how far it can travel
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

SUBJECTS = {
    "coin_betting": Subject(ol.coin_betting, BETTOR | {"restart_factor": 2.5}, hinted=True),
    "remove_hints": Subject(partial(ol.remove_hints, ol.coin_betting()), {"initial_hint": 3.0}),
    "leash": Subject(partial(ol.leash, ol.coin_betting()), LEASH),
    "tanh_betting": Subject(ol.tanh_betting, BETTOR | {"initial_hint": 9.0}, hinted=True),
    "leash-lean": Subject(partial(ol.leash, ol.tanh_betting(), lean=True), LEASH),
    "earned_betting": Subject(ol.earned_betting, COCOB | {"schedule": 0.9}, hinted=True),
    "leash-steady": Subject(
        partial(ol.leash, ol.earned_betting(), steady=True), {"k": 0.3, "p": 0.4}, forgets=True
    ),
    "unit_ball": Subject(ol.unit_ball, {"norm": 1.7}, reach=1.0),
    "dimension_free": Subject(
        partial(ol.dimension_free, ol.leash(ol.coin_betting()), ol.unit_ball(), as_printed=True), {}
    ),
    "constrain": Subject(partial(ol.constrain, ol.leashed(), box), {}),
    "with_averaging": Subject(partial(ol.with_averaging, ol.leashed()), {"power": 3.0}),
    "online_to_batch": Subject(partial(ol.online_to_batch, ol.leashed()), CONVERSION),
    "online_to_batch-tracked": Subject(
        lambda: ol.track_regret(ol.online_to_batch(ol.bounded(box), interpolation=1.0)), {}
    ),
    "with_fading": Subject(
        partial(ol.with_fading, ol.leash(ol.tanh_betting()), memory=20.0), {"memory": 9.0}
    ),
    "track_regret": Subject(partial(ol.track_regret, ol.leashed()), {}),
    "learner": Subject(partial(ol.learner, ol.leashed(), lambda state: state.inner.point()), {}),
    "reduction": Subject(partial(own.cautious, ol.leashed()), {}),
    "tune_scale": Subject(
        partial(ol.tune_scale, optax.sgd(1.0, 0.9)), TUNER | {"interpolation": 0.5}
    ),
    "leashed": Subject(ol.leashed, LEASHED),
    "leashed-leaf": Subject(partial(ol.leashed, granularity="leaf"), LEASHED),
    "leashed-coordinate": Subject(partial(ol.leashed, granularity="coordinate"), LEASHED),
    "leashed-lp": Subject(partial(ol.leashed, norm=1.5), LEASH),
    "bounded": Subject(partial(ol.bounded, box), BETTOR),
    "bounded-curvature": Subject(partial(ol.bounded, box, adapt_to_curvature=True), BETTOR),
    "leashed_cocob": Subject(
        ol.leashed_cocob,
        COCOB | {"weight_decay": 0.1, "schedule": 0.9, "total_steps": 40},
        forgets=True,
    ),
    "leashed_adam": Subject(
        ol.leashed_adam, TUNER | {"weight_decay": 0.1, "b1": 0.7, "b2": 0.9, "total_steps": 40}
    ),
    "leashed_cocob-memory": Subject(
        lambda memory=20.0: ol.track_regret(ol.leashed_cocob(memory=memory)), {"memory": 9.0}
    ),
    "leashed_adam-memory": Subject(partial(ol.leashed_adam, memory=40.0), {"memory": 9.0}),
    "leashed_soap": Subject(
        ol.leashed_soap,
        {"initial_wealth": 1e-2, "schedule": 0.9, "weight_decay": 0.1, "total_steps": 40},
        rotates=True,
    ),
}
QUICK = ("leashed", "leashed_adam", "leashed_cocob")
NETWORKS = ("leashed_adam", "leashed_cocob", "leashed_soap", "tune_scale")
every_subject = pytest.mark.parametrize(
    "subject",
    [
        pytest.param(subject, id=name, marks=() if name in QUICK else pytest.mark.slow)
        for name, subject in SUBJECTS.items()
    ]
    # XLA's optimised code may contract or reorder arithmetic, as the quick code does not.
    + [
        pytest.param(SUBJECTS[n], id=f"{n}-optimised", marks=pytest.mark.optimised)
        for n in NETWORKS
    ],
)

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
