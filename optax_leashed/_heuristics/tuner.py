"""One step of `tune_scale`: normalise, bet on the step size, step, and pull to the average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics.brake import BrakeState, next_brake
from optax_leashed._heuristics.memory import MemoryState, next_memory
from optax_leashed._heuristics.momentum import Finish
from optax_leashed._heuristics.normalise import NormaliseState, normaliser
from optax_leashed._heuristics.pull import (
    AVERAGE_POWER,
    Path,
    PullState,
    first_average,
    pull,
    watch,
)
from optax_leashed._heuristics.radius import leash_radius, next_stride
from optax_leashed._heuristics.reach import ReachState, next_reach
from optax_leashed._heuristics.rule import Rule
from optax_leashed._heuristics.step_size import BetState, Terms, first_bets, next_bets, toss
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import settled
from optax_leashed._numerics.rounding import finite_part
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Feedback, NoProof, Part, Traits, required_params, transformation
from optax_leashed._part.fine_params import at_fine_params, with_fine_params
from optax_leashed._reductions.interpolation import landing

RULE = Rule()
_AS_IT_IS = Finish()


class Tuning(NamedTuple):
    """Every scalar behind the step size."""

    step_size: jax.Array  # before any schedule
    hints: NormaliseState
    reach: ReachState
    stride: jax.Array  # stays 0 if it is not measured
    bets: BetState
    memory: MemoryState
    brake: BrakeState

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"step_size": self.step_size}


class TunerState(NamedTuple):
    tuning: Tuning
    momentum: Tree  # None without
    base: Any


def _first_tuning(params: Tree, initial_wealth: ArrayLike) -> Tuning:
    def zero() -> jax.Array:  # a new array each time, since none can be donated twice
        return GLOBAL.zeros(params)

    return Tuning(
        step_size=zero() + like(initial_wealth, zero()),
        hints=NormaliseState(zero(), zero(), counter(), counter()),
        reach=ReachState(zero(), zero(), zero()),
        stride=zero(),
        bets=first_bets(zero(), initial_wealth),
        memory=MemoryState(zero() + 1, zero(), zero()),
        brake=BrakeState(zero(), zero()),
    )


def _clock(hints: NormaliseState) -> jax.Array:
    return like(jnp.maximum(hints.steps, 1), hints.hint)


def _next_tuning(
    old: Tuning,
    path: Path,
    feedback: Feedback,
    multiplier: jax.Array,
    initial_wealth: ArrayLike,
    k: ArrayLike,
    rule: Rule,
) -> tuple[jax.Array, Tuning]:
    """The factor that normalises the gradient, and the new scalars."""
    reach = next_reach(old.reach, path, feedback, initial_wealth)
    factor, cut_size, hints = normaliser(old.hints, feedback.size, reach.entries, rule)
    t, least = _clock(hints), like(initial_wealth, factor)
    # A jump explains a rise in the gradients.
    brake = next_brake(old.brake, cut_size, jnp.minimum(t, path.span), rule.hardest_brake)

    coin, bets = toss(old.bets, jnp.nan_to_num(factor * path.slope), t)
    # Past the last step, the params no longer run ahead of the average.
    lead = jnp.where(path.steps_left < 0, 0, coin)
    memory = next_memory(old.memory, lead, t, path.span, rule.lag_threshold)

    radius = jnp.maximum(leash_radius(reach, old.stride, memory.share, t, k, rule), least)
    first_radius = jnp.minimum(like(k, t) * reach.size, radius)
    growth = ratio(reach.size, old.reach.size, 1.0)
    terms = Terms(least, first_radius, radius, reach.size, growth, multiplier)
    bets = next_bets(bets, coin, path, terms, feedback, rule)

    # A long step needs a long average. What the average forgets, the bettor must win again.
    remembered = bets.best_bet * memory.share**rule.bet_forgetting
    step_size = jnp.maximum(brake.factor() * jnp.maximum(remembered, bets.bettor.point()), least)
    return factor, Tuning(step_size, hints, reach, old.stride, bets, memory, brake)


def tuner(
    base: Part,
    *,
    initial_wealth: ArrayLike,
    k: ArrayLike,
    interpolation: ArrayLike,
    schedule: optax.ScalarOrSchedule = 1.0,
    total_steps: ArrayLike | None = None,
    finish: Finish = _AS_IT_IS,
    measures_stride: bool = True,
    rule: Rule = RULE,
) -> optax.GradientTransformationExtraArgs:
    """`tune_scale`. docs/leashed-adam.md has the rule."""

    def init(params: Tree) -> PullState:
        tuning = _first_tuning(params, initial_wealth)
        return first_average(params, TunerState(tuning, finish.init(params), base.init(params)))

    def wide_step(state: PullState, feedback: Feedback) -> tuple[Tree, PullState]:
        path, state = watch(state, feedback, total_steps)
        tuning, mean, base_state = state.inner
        multiplier = like(schedule(state.steps) if callable(schedule) else schedule, path.slope)
        found = _next_tuning(tuning, path, feedback, multiplier, initial_wealth, k, rule)
        factor, tuning = settled(found)
        age = tuning.memory.share * path.span

        grads = GLOBAL.scale(factor, feedback.grads)
        scaled = feedback.but(grads=grads, size=factor * feedback.size)
        direction, base_state = base.step(base_state, scaled)
        direction, mean = finish.step(mean, direction, feedback.params, age)
        if measures_stride:
            t = _clock(tuning.hints)
            stride = next_stride(tuning.stride, direction, interpolation, t, feedback)
            tuning = tuning._replace(stride=stride)

        step_size = tuning.step_size * multiplier
        updates, state = pull(state, path, feedback, direction, step_size, interpolation, age)
        return updates, state._replace(inner=TunerState(tuning, mean, base_state))

    def step(state: PullState, feedback: Feedback) -> tuple[Tree, PullState]:
        params = required_params(feedback, "tune_scale")
        if state.has_infinities is not None:
            params = finite_part(params)
        return at_fine_params(wide_step, state, feedback.but(params=params))

    traits = Traits(
        lacks_point=True,
        average_power=AVERAGE_POWER,
        fit_to_dtypes=with_fine_params,
        if_skipped=landing(total_steps),
    )
    gap = NoProof("`tune_scale` is a heuristic")
    return transformation(Part(f"tune_scale({base.name})", init, step, gap, _traits=traits))
