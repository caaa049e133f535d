"""One step of `tune_scale`: average, cut a spike, ask the base for a direction, earn the step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics import constants as c
from optax_leashed._heuristics.earned_step import Earnings, Terms, earn
from optax_leashed._heuristics.memory import Memory, share
from optax_leashed._heuristics.sums import Place, measure
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import after, in_place, settled, unshared
from optax_leashed._numerics.rounding import finite_part
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._part import Feedback, NoProof, Part, Traits, required_params, transformation
from optax_leashed._part.fine_params import at_fine_params, with_fine_params
from optax_leashed._reductions.interpolation import averaged, interpolated, landing
from optax_leashed._reductions.spikes import Spikes


class TunedState(NamedTuple):
    average: Tree
    covered: Tree  # the sum of the steps that counted
    fine_params: Tree
    allowance: jax.Array  # the most of |params - average|**2 that our own updates explain
    earnings: Earnings
    spikes: Spikes
    unit: jax.Array  # the gradient norm that the base sees as entries of 1
    memory: Memory
    late_steps: jax.Array  # from `total_steps` on
    steps: jax.Array
    base: Any

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": self.spikes.largest_norm, "truncated_steps": self.spikes.cuts}


def _normalised(state: TunedState, feedback: Feedback) -> tuple[Feedback, TunedState]:
    """The unit is the first norm, unless that is far off: a base remembers what it was given."""
    cut, _, spikes = state.spikes.cut(feedback.size)
    largest, slack = spikes.largest_norm, like(jnp.maximum(spikes.gradients, 1), cut)
    unit = jnp.clip(state.unit, largest / slack, largest * slack)
    factor = cut * ratio(root(GLOBAL.size(feedback.grads, feedback.axes)), unit)
    factor = settled(jnp.minimum(factor, jnp.finfo(factor.dtype).max))
    given = feedback.but(grads=GLOBAL.scale(factor, feedback.grads), size=factor * feedback.size)
    return given, state._replace(spikes=spikes, unit=unit)


def _scheduled(
    schedule: optax.ScalarOrSchedule, step: jax.Array, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The schedule's factor, and what that lacks of 1 if it is still rising."""
    if not callable(schedule):
        return like(schedule, t), jnp.zeros_like(t)
    now, later = like(schedule(step), t), like(schedule(optax.safe_increment(step)), t)
    return now, jnp.where(later > now, jnp.clip(1 - now, 0, 1), 0)


def tuner(
    base: Part,
    terms: Terms,
    interpolation: ArrayLike,
    schedule: optax.ScalarOrSchedule,
    total_steps: ArrayLike | None,
) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> TunedState:
        def scalar(value: ArrayLike = 0) -> jax.Array:  # each new, as none can be donated twice
            return jnp.array(value, widest_dtype(params))

        return TunedState(
            average=finite_part(params),
            covered=optax.tree.zeros_like(params),
            fine_params=counter(),
            allowance=scalar(),
            earnings=Earnings(scalar(terms.initial_wealth), *(scalar() for _ in range(8))),
            spikes=Spikes.first(params),
            unit=scalar(),
            memory=Memory(scalar(1), scalar(), scalar()),
            late_steps=counter(),
            steps=counter(),
            base=base.init(params),
        )

    def wide_step(state: TunedState, feedback: Feedback) -> tuple[Tree, TunedState]:
        b, t = like(interpolation, state.unit), like(state.steps, state.unit) + 1
        now = averaged(state, feedback, b, share(t * state.memory.kept), total_steps)
        place = Place(feedback.grads, feedback.params, now.average, state.earnings.best == 0)
        for_base, for_sums, place = unshared(place, 3)
        given, state = _normalised(state, feedback.but(params=finite_part(for_base.params)))
        direction, base_state = base.step(state.base, given)

        sums = measure(for_sums, direction, state.covered, given)
        memory = state.memory.after(jnp.where(now.is_due, 0, sums.slope), t)
        next_share = share((t + 1) * memory.kept)
        # A landing wears off, so that a count that was far too low leaves nothing untrained.
        pace = jnp.maximum(now.pace(next_share) ** 2, (like(state.late_steps, t) / t) ** c.WEAR)
        given_factor, idle = _scheduled(schedule, state.steps, t)
        factor = pace * given_factor
        earnings = earn(state.earnings, sums, t, memory.kept, factor, terms)
        earnings = earnings._replace(idle=earnings.idle + idle)
        earnings, memory, factor, next_share = settled((earnings, memory, factor, next_share))

        increment = GLOBAL.scale(factor * earnings.step_size, direction)
        covered = optax.tree.add(state.covered, optax.tree.mul(place.counts(), increment))
        covered = in_place(covered, state.covered)
        increment = jax.tree.map(after, increment, covered)  # which reads the old params
        updates, state = interpolated(state, now, feedback, increment, b, next_share)
        return updates, state._replace(
            covered=covered, earnings=earnings, memory=memory, base=base_state
        )

    def step(state: TunedState, feedback: Feedback) -> tuple[Tree, TunedState]:
        required_params(feedback, "tune_scale")
        return at_fine_params(wide_step, state, feedback)

    traits = Traits(
        lacks_point=True,
        average_power=c.POWER,
        fit_to_dtypes=with_fine_params,
        if_skipped=landing(total_steps),
    )
    gap = NoProof("`tune_scale` is a heuristic")
    return transformation(Part(f"tune_scale({base.name})", init, step, gap, _traits=traits))
