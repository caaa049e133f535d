"""One step of `tune_scale`: average, cut a spike, ask the base for a direction, earn the step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional, check_range, without_a_rate
from optax_leashed._numerics.blocks import GLOBAL, totals
from optax_leashed._numerics.compiler import after, leafwise
from optax_leashed._numerics.scalars import like, ratio, root
from optax_leashed._numerics.trees import Tree, counter, finite_part, widest_dtype
from optax_leashed._protocol import Feedback, opened, reduction
from optax_leashed._reductions.interpolation import averaged, interpolated, is_average_of
from optax_leashed._reductions.spikes import Spikes
from optax_leashed._tuner import earned_step as rule
from optax_leashed._tuner.earned_step import INITIAL_WEALTH, Earnings, Recall, Sums, Terms, share

K = 0.015
_BASE_STRIDE = 0.14  # a base may have much momentum from the start, so its leash is this short
_WEAR = 16  # a landing wears off as the share of the run since then, to this power


class TunedState(NamedTuple):
    average: Tree
    covered: Tree  # the sum of the steps that counted
    fine_params: Tree
    allowance: jax.Array  # the most of |params - average|**2 that our own updates explain
    earnings: Earnings
    spikes: Spikes
    unit: jax.Array  # the gradient norm that the base sees as entries of 1
    recall: Recall
    late_steps: jax.Array  # from `total_steps` on
    steps: jax.Array
    base: Any

    def point(self) -> None:
        """It keeps no copy of the start."""

    def average_params(self) -> Tree:
        return self.average

    def is_average_of(self, params: Tree, epsilon: float) -> jax.Array:
        return is_average_of(self, params, epsilon)

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": self.spikes.largest_norm, "truncated_steps": self.spikes.cuts}


def _normalised(state: TunedState, feedback: Feedback) -> tuple[Feedback, TunedState]:
    """The unit is the first norm, unless that is far off: a base remembers what it was given."""
    cut, _, spikes = state.spikes.cut(feedback.size, feedback.memory)
    largest, slack = spikes.largest_norm, like(jnp.maximum(spikes.gradients, 1), cut)
    unit = jnp.clip(state.unit, largest / slack, largest * slack)
    factor = cut * ratio(root(GLOBAL.size(feedback.grads, feedback.axes)), unit)
    factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)
    given = feedback.but(grads=GLOBAL.scale(factor, feedback.grads), size=factor * feedback.size)
    given = given.but(params=finite_part(feedback.params))
    return given, feedback.commit(state, spikes=spikes, unit=unit)


def _scheduled(
    schedule: optax.ScalarOrSchedule, step: jax.Array, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The schedule's factor, and what that lacks of 1 if it is still rising."""
    if not callable(schedule):
        return like(schedule, t), jnp.zeros_like(t)
    now, later = like(schedule(step), t), like(schedule(optax.safe_increment(step)), t)
    return now, jnp.where(later > now, jnp.clip(1 - now, 0, 1), 0)


@leafwise
def _covered(*leaves: jax.Array, is_first: jax.Array, fades: jax.Array) -> jax.Array:
    """If it `fades`, so must the steps of momentum alone, or they would add up for ever."""
    covered, increment, grad, param, mean = leaves
    return covered + rule.counts(jnp.where(fades, 1, grad), param, mean, is_first) * increment


@without_a_rate
def tune_scale(
    base: optax.GradientTransformation,
    *,
    initial_wealth: ArrayLike = INITIAL_WEALTH,
    k: ArrayLike = K,
    interpolation: ArrayLike = 0.0,
    schedule: optax.ScalarOrSchedule = 1.0,
    total_steps: ArrayLike | None = None,
    stride: ArrayLike | None = None,
    reward: ArrayLike = rule.REWARD,
    memory: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Learns the step size of any Optax optimizer. Evaluate at `eval_params`. A heuristic.

    The step starts too short to harm a model, and grows only as the run's winnings prove that the
    solution is further off. A leash holds it: in units of r, the size of the params that gradients
    reach, that opens as k r sqrt(t), and later closes as r / sqrt(t). CONTRIBUTING.md has the whole
    rule. The state is the base's, and two arrays like the params.

    Args:
        base: An optimizer with its learning rate set to 1, or `scale_by_soap()`.
        initial_wealth: The first step size, and the least. It grows exponentially, so any small
            value does. At the default, the first step is instead fitted to the params: 1e-4 of
            their size, or more if they are few, or less if their units differ.
        k: Sets how fast the leash opens: as k times the params' size, times the square root of the
            step. A base with long steps slows it. It can only hold the step size down.
        interpolation: In [0, 1). How far the params sit from the base optimizer's iterate towards
            the average. It acts as momentum: use 0.9 if `base` has none.
        schedule: A factor on the step size, or a function of the step that gives one.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. Later ones take steps as short as the average's,
            so it is safe to run on: if unsure of the count, give too few. After about five times
            as many, the steps grow long again, and only `eval_params` gives the result.
        stride: The root mean square of the base's first steps, if you know it, as 1 is for
            `adam_direction`. The leash is then longer, and does not open as those steps shrink.
        reward: The step over the one that the winnings prove. Less suits a base that wins quickly.
        memory: For data or targets that change: about how many steps are remembered. From that
            step on the leash stops closing, and the winnings and the ground covered fade at that
            rate. So a param that no gradient holds in place goes back to its start.

    Examples:
        >>> tx = ol.tune_scale(optax.lion(1.0))
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.1f}")
        3.0
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    k, stride = check_range("k", k, above=0), check_optional("stride", stride, above=0)
    reward = check_range("reward", reward, above=0)
    interpolation = check_range("interpolation", interpolation, at_least=0, below=1)
    total_steps = check_optional("total_steps", total_steps, at_least=1, below=2**31)
    memory = check_optional("memory", memory, at_least=1)
    if not callable(schedule):
        schedule = check_range("schedule", schedule, at_least=0)
    part = opened(base, "base", needs_point=False)
    ours = {"vector", "unbounded", "constrained", "truncates", "average_power"}
    if part.needs_hints or ours & part.traits.keys():
        raise ValueError(
            f"`base` must have a learning rate to tune, like `optax.adam(1.0)`, not `{part.name}`."
        )
    # The params take only part of each step, so a strong pull has nearly `leashed_adam`'s leash.
    usual = _BASE_STRIDE ** (1 - interpolation**2)
    guess = Terms(initial_wealth, k * _BASE_STRIDE, reward, usual, 0.0)
    terms = guess if stride is None else Terms(initial_wealth, k, reward, 1.0, stride)

    def init(params: Tree) -> TunedState:
        def scalar(value: ArrayLike = 0) -> jax.Array:  # each new, as none can be donated twice
            return jnp.array(value, widest_dtype(params))

        return TunedState(
            average=finite_part(params),
            covered=optax.tree.zeros_like(params),
            fine_params=counter(),
            allowance=scalar(),
            earnings=Earnings(scalar(initial_wealth), *(scalar() for _ in range(8))),
            spikes=Spikes.first(params),
            unit=scalar(),
            recall=Recall(scalar(1), scalar(), scalar()),
            late_steps=counter(),
            steps=counter(),
            base=part.init(params),
        )

    def step(state: TunedState, feedback: Feedback) -> tuple[Tree, TunedState]:
        b, t = like(interpolation, state.unit), like(state.steps, state.unit) + 1
        feedback = feedback.but(memory=memory)
        age = feedback.age(t)
        now = averaged(state, feedback, b, share(age * state.recall.kept), total_steps)
        given, state = _normalised(state, feedback)
        direction, base_state = part.step(state.base, given)
        if "uphill" in part.traits:
            direction = jax.tree.map(jnp.negative, direction)

        place, is_first = (feedback.params, now.average), state.earnings.best == 0
        trees = given.grads, direction, state.covered, *place
        total = partial(totals, axes=given.axes, is_first=is_first)
        products = total(rule.products, *trees, unit=ratio(1, given.size))
        sums = Sums(*total(rule.sizes, *trees), *products)
        recall = state.recall.after(jnp.where(now.is_due, 0, sums.slope), age)
        next_share = share(feedback.age(t + 1) * recall.kept)
        # A landing wears off, so that a count that was far too low leaves nothing untrained.
        pace = jnp.maximum(now.pace(next_share) ** 2, (like(state.late_steps, t) / t) ** _WEAR)
        given_factor, idle = _scheduled(schedule, state.steps, t)
        clock = rule.Clock(t, age, pace * given_factor)
        earnings = rule.earn(state.earnings, sums, clock, recall.kept, terms)
        earnings = earnings._replace(idle=earnings.idle + idle)

        increment = GLOBAL.scale(clock.factor * earnings.step_size, direction)
        trees = state.covered, increment, given.grads, *place
        covered = _covered(*trees, is_first=is_first, fades=t > age)
        if memory is not None:
            # Without the way back, noise would grow the params, and dead units would stay dead.
            back = GLOBAL.scale(clock.fade(), covered)
            increment, covered = optax.tree.sub(increment, back), optax.tree.sub(covered, back)
            state = feedback.commit(state, spikes=state.spikes.rescaled(1 - clock.fade()))
        state = feedback.commit(state, covered=covered, earnings=earnings, recall=recall)
        increment = after(increment, state.covered)
        updates, state = interpolated(state, now, feedback, increment, b, next_share)
        return updates, state._replace(base=base_state)

    return reduction(
        f"tune_scale({part.name})",
        None,
        init,
        step,
        bound="`tune_scale` is a heuristic",
        traits={"lacks_point": True, "average_power": rule.POWER, "uphill": False},
        commits=True,
    )
