"""Scalars that describe a run, read from its state."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_leashed._heuristics.normalise import NormaliseState
from optax_leashed._heuristics.step_size import StepSizeState
from optax_leashed._learners.coin_betting import BettorState
from optax_leashed._learners.foreign import ForeignState
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import LearnerState
from optax_leashed._reductions.hints import HintState
from optax_leashed._reductions.leash import LeashState
from optax_leashed._states import find, find_all, learner_states, only


def _largest(tree: Tree) -> jax.Array:
    peaks = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(tree)]
    return jnp.max(jnp.array(peaks), initial=0)


def _all_skips(state: LearnerState) -> jax.Array:
    inner = find_all(state.inner, LearnerState)
    return sum(map(_all_skips, inner), state.skipped_steps)


def diagnostics(state: Any) -> dict[str, jax.Array]:
    """Scalars that describe a run, for any logger. It works under `jit` and `vmap`.

    Each key is present if the optimizer has the part that it describes:

    | key | meaning |
    |---|---|
    | `step_size` | what `tune_scale` has learned, before any schedule |
    | `wealth` | the bettors' total wealth, each in units of its own hint |
    | `hint` | the bound assumed on the next gradient; the largest, if there are several |
    | `leash_radius` | how far the leash reaches; the largest, if there are several |
    | `leash_binds` | the share of leashes that are taut: 0 or 1 if there is one |
    | `distance` | the l_2 distance from the start; `tune_scale` does not keep it |
    | `truncated_steps` | steps in which a gradient was cut down |
    | `skipped_steps` | steps skipped for a NaN or an infinity |

    Args:
        state: As in `eval_params`. It must hold one optimizer from this package.

    Examples:
        >>> run = ol.play(ol.leashed(), jnp.array([-1.0, jnp.nan, -5.0]))
        >>> report = ol.diagnostics(run.state)
        >>> print(report["hint"], report["skipped_steps"], report["truncated_steps"])
        5.0 1 1
    """
    outer = only(learner_states(state), "optax_leashed optimizers")
    report = {"skipped_steps": _all_skips(outer)}
    if (hints := find(outer, HintState) or find(outer, LeashState)) is not None:
        report["hint"] = _largest(hints.largest_gradient)
        report["truncated_steps"] = hints.truncated_steps
    if (bettor := find(outer, BettorState)) is not None:
        report["hint"] = _largest(bettor.hint)
        report["wealth"] = GLOBAL.sum(jax.tree.map(jnp.exp, bettor.log_wealth))
    if (leash := find(outer, LeashState)) is not None:
        radius = leash.radius()
        taut = jax.tree.map(
            lambda w, b: (jnp.abs(w) > b).astype(b.dtype), leash.inner.point(), radius
        )
        report["leash_radius"] = _largest(radius)
        report["leash_binds"] = ratio(GLOBAL.sum(taut), GLOBAL.size(taut))
    if (front := find(outer, NormaliseState)) is not None:
        report.update(hint=front.hint, truncated_steps=front.truncated_steps)
    if (tuner := find(outer, StepSizeState)) is not None:
        report["step_size"] = tuner.step_size
    elif not any(part.position is None for part in find_all(outer, ForeignState)):
        report["distance"] = GLOBAL.norm(outer.inner.point())
    return report
