"""The state that `tune_scale` had under its average in release 0.1, and what becomes of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._heuristics.normalise import NormaliseState
from optax_leashed._heuristics.tuner import TunerState
from optax_leashed._reductions.leash import LeashState


class _StepSizeState(NamedTuple):
    step_size: jax.Array
    largest_slope: jax.Array
    steps: jax.Array
    bettor: LeashState
    base: Any


class _NormaliseState(NamedTuple):
    hint: jax.Array
    steps: jax.Array
    truncated_steps: jax.Array
    inner: _StepSizeState


def first_release_layout(fresh: TunerState) -> _NormaliseState:
    real, count = fresh.tuning.step_size, fresh.tuning.hints.steps
    leash = LeashState(real, real, real, real, real, count, fresh.tuning.bets.bettor.inner)
    return _NormaliseState(real, count, count, _StepSizeState(real, real, count, leash, fresh.base))


def from_first_release(old: _NormaliseState, fresh: TunerState) -> TunerState:
    """Training goes on at the step size that was saved, or at the leash if that is now shorter.

    What 0.1 did not keep, such as the momentum and the params' size, is learned in the next steps.
    """
    step_size, largest_slope, steps, leash, base = old.inner
    bets = fresh.tuning.bets
    bettor = bets.bettor._replace(
        hint=leash.largest_gradient, radius=leash.reach(), steps=steps, inner=leash.inner
    )
    tuning = fresh.tuning._replace(
        step_size=step_size,
        hints=NormaliseState(old.hint, jnp.copy(old.hint), old.steps, old.truncated_steps),
        bets=bets._replace(
            best_bet=jnp.copy(step_size), largest_recent_slope=largest_slope, bettor=bettor
        ),
    )
    return TunerState(tuning, fresh.momentum, base)
