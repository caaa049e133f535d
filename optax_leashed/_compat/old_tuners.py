"""The states of `tune_scale` and `leashed_adam` in releases 0.1 and 0.2, and what becomes of them.

Training goes on from the average, the base's state and the step size that were saved. The winnings
start at 0, and the params' size and the stride are measured in the next step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._tuner.adam import EPSILON, AdamState
from optax_leashed._tuner.tune_scale import TunedState

Layout = dict[str, Any]


def _like(model: Any, names: str) -> Layout:
    return dict.fromkeys(names.split(), model)


def _bettor(real: jax.Array) -> Layout:
    return _like(real, "hint log_wealth fraction curvature curvature_carry")


def _base(fresh: TunedState) -> Any:
    if isinstance(fresh.base, AdamState):
        return {"rms": fresh.base.scale, "steps": fresh.steps}
    return fresh.base


def first_layout(fresh: TunedState) -> Layout:
    real, count = fresh.unit, fresh.steps
    leash = _like(real, "largest_gradient length length_carry k p")
    leash |= {"truncated_steps": count, "inner": _bettor(real)}
    step = _like(real, "step_size largest_slope") | {"steps": count, "bettor": leash}
    inner = _like(count, "steps truncated_steps") | {"hint": real}
    inner["inner"] = step | {"base": _base(fresh)}
    return {"lag": fresh.average, "steps": count, "inner": inner}


def second_layout(fresh: TunedState, has_infinities: bool) -> Layout:
    real, count = fresh.unit, fresh.steps
    leash = _like(real, "hint radius") | {"steps": count, "inner": _bettor(real)}
    tuning = _like(real, "step_size stride") | {
        "hints": _like(real, "hint unit") | _like(count, "steps truncated_steps"),
        "reach": _like(real, "entries size first_size"),
        "bets": _like(real, "best_bet largest_recent_slope warmth") | {"bettor": leash},
        "memory": _like(real, "share coins squared_coins"),
        "brake": _like(real, "mean_norm lowest_norm"),
    }
    momentum = fresh.base.momentum if isinstance(fresh.base, AdamState) else None
    return (
        _like(real, "allowance first_own_share")
        | _like(count, "steps last_jump" + " has_infinities" * has_infinities)
        | {"average": fresh.average, "fine_params": fresh.fine_params}
        | {"inner": {"tuning": tuning, "momentum": momentum, "base": _base(fresh)}}
    )


def _tuned(
    fresh: TunedState, hints: Layout, unit: jax.Array, step_size: jax.Array, base: Any
) -> TunedState:
    """`unit` is the gradient norm that the base saw as entries of 1."""
    hint, steps = hints["hint"], hints["steps"]
    # Old releases cut without limit, and that many cuts would leave today's guard none to make.
    cuts = jnp.minimum(hints["truncated_steps"], like(jnp.log2(1 + like(steps, hint)), steps))
    spikes = fresh.spikes._replace(
        largest_norm=jnp.maximum(hint, unit / like(jnp.maximum(steps, 1), hint)),
        threshold=10 * hint,
        cuts=cuts,
        gradients=steps,
    )
    if isinstance(fresh.base, AdamState):
        scale = jax.tree.map(lambda rms: 1 / (rms + EPSILON), base["rms"])
        glide = fresh.base.glide * (steps == 0)
        base = fresh.base._replace(scale=scale, glide=glide, steps=base["steps"])
    earnings = fresh.earnings._replace(step_size=step_size, best=jnp.where(steps > 0, step_size, 0))
    return fresh._replace(earnings=earnings, spikes=spikes, unit=jnp.copy(unit), base=base)


def from_first(old: Layout, fresh: TunedState) -> TunedState:
    hints, step = old["inner"], old["inner"]["inner"]
    new = _tuned(fresh, hints, hints["hint"], step["step_size"], step["base"])
    average = optax.tree.add(fresh.average, old["lag"])
    allowance = new.allowance + GLOBAL.inner(old["lag"], old["lag"])
    return new._replace(average=average, allowance=allowance, steps=old["steps"])


def from_second(old: Layout, fresh: TunedState) -> TunedState:
    tuning, momentum, base = (old["inner"][name] for name in ("tuning", "momentum", "base"))
    hints, entries = tuning["hints"], tuning["reach"]["entries"]
    unit = hints["unit"] * root(ratio(GLOBAL.size(fresh.average), entries))
    new = _tuned(fresh, hints, unit, tuning["step_size"], base)
    if isinstance(new.base, AdamState):
        new = new._replace(base=new.base._replace(momentum=momentum))
    kept = ("average", "fine_params", "allowance", "steps")
    since_jump = like(1 + old["steps"] - old["last_jump"], unit) / like(1 + old["steps"], unit)
    recall = new.recall._replace(kept=tuning["memory"]["share"] * since_jump)
    return new._replace(recall=recall, **{name: old[name] for name in kept})
