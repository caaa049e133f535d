"""Scalars that describe a run, read from its state."""

from typing import Any

import jax

from optax_leashed._networks.cocob import CocobState
from optax_leashed._networks.tune_scale import TunedState
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import on_device
from optax_leashed._protocol import LearnerState
from optax_leashed._protocol.states import (
    OPTIMIZERS,
    find_all,
    learner_states,
    offers,
    only,
    report,
    unwrapped,
)


def _all_skips(state: LearnerState) -> jax.Array:
    inner = find_all(state.inner, LearnerState)
    return sum(map(_all_skips, inner), state.skipped_steps)


def diagnostics(state: Any) -> dict[str, jax.Array]:
    """Scalars that describe a run, for any logger. It works under `jit` and `vmap`.

    Each key is present if the optimizer has the part that it describes:

    | key | meaning |
    |---|---|
    | `step_size` | the rate learned, comparable with Adam's, before any schedule |
    | `limited_by_...` | for `leashed_cocob`, five flags: what sets the step size has a 1 |
    | `wealth` | the bettors' total, in units of their hints; for `leashed_cocob`, the largest |
    | `hint` | the bound assumed on the next gradient; the largest, if there are several |
    | `leash_radius` | how far the leash reaches; the largest, if there are several |
    | `leash_binds` | the share of leashes that are taut: 0 or 1 if there is one |
    | `distance` | the l_2 distance from the start; `tune_scale` does not keep it |
    | `truncated_steps` | steps in which a gradient was cut down |
    | `skipped_steps` | steps skipped for a NaN or an infinity |

    A state of your own adds keys through a method `diagnostics()`. Where two parts share a key,
    the outer one gives it, or else the first.

    Args:
        state: As in `eval_params`. It must hold one optimizer from this package.

    Examples:
        >>> run = ol.play(ol.leashed(), jnp.array([-1.0, jnp.nan, -5.0]))
        >>> report = ol.diagnostics(run.state)
        >>> print(report["hint"], report["skipped_steps"], report["truncated_steps"])
        5.0 1 1
    """
    outer = only(learner_states(state), OPTIMIZERS)
    return (_jitted_report if isinstance(outer.inner, TunedState | CocobState) else _report)(outer)


def _report(state: LearnerState) -> dict[str, jax.Array]:
    outer = on_device(unwrapped(state))
    found = {"skipped_steps": _all_skips(outer)}
    if offers(outer.inner, "point") and (point := outer.inner.point()) is not None:
        found["distance"] = GLOBAL.norm(point)
    return found | report(outer)


_jitted_report = jax.jit(_report)
