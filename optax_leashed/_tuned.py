"""Ready-made optimizers for neural networks. They are heuristics, with no regret bound."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics.adam import adam_direction
from optax_leashed._heuristics.constants import B1, B2, BASE_STRIDE, INITIAL_WEALTH, K
from optax_leashed._heuristics.earned_step import Terms
from optax_leashed._heuristics.tuner import tuner
from optax_leashed._learners.foreign import part_of
from optax_leashed._numerics.arguments import check_range


def _checked(
    initial_wealth: ArrayLike,
    k: ArrayLike,
    schedule: optax.ScalarOrSchedule,
    total_steps: ArrayLike | None,
) -> tuple[Any, ...]:
    if not callable(schedule):
        schedule = check_range("schedule", schedule, at_least=0)
    if total_steps is not None:
        total_steps = check_range("total_steps", total_steps, at_least=1, below=2**31)
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    return initial_wealth, check_range("k", k, above=0), schedule, total_steps


def tune_scale(
    base: optax.GradientTransformation,
    *,
    initial_wealth: ArrayLike = INITIAL_WEALTH,
    k: ArrayLike = K,
    interpolation: ArrayLike = 0.0,
    schedule: optax.ScalarOrSchedule = 1.0,
    total_steps: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Learns the step size of any Optax optimizer. Evaluate at `eval_params`. A heuristic.

    The step starts too short to harm a model, and grows only as the run's winnings prove that the
    solution is further off. A leash holds it: in units of r, the size of the params that gradients
    reach, that opens as k r sqrt(t), and later closes as r / sqrt(t). The manual's page "Inside
    `leashed_adam`" has the whole rule. The state is the base's, and two arrays like the params.

    Args:
        base: An optimizer with its learning rate set to 1.
        initial_wealth: The first step size, and the least. It grows exponentially, so any small
            value does. At the default, the first step is instead fitted to the params: 1e-4 of
            their size, or more if they are few.
        k: Sets how fast the leash opens: as k times the params' size, times the square root of the
            step. A base with long steps slows it. It can only hold the step size down.
        interpolation: In [0, 1). How far the params sit from the base optimizer's iterate towards
            the average. It acts as momentum: use 0.9 if `base` has none.
        schedule: A factor on the step size, or a function of the step that gives one.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. Later ones take steps as short as the average's,
            so it is safe to run on: if unsure of the count, give too few. After about five times
            as many, the steps grow long again, and only `eval_params` gives the result.

    Examples:
        >>> tx = ol.tune_scale(optax.lion(1.0))
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.1f}")
        3.0
    """
    initial_wealth, k, schedule, total_steps = _checked(initial_wealth, k, schedule, total_steps)
    interpolation = check_range("interpolation", interpolation, at_least=0, below=1)
    part = part_of(base, "base", needs_point=False)
    held = part._traits
    is_ours = held.is_vector or held.is_unbounded or held.is_constrained or held.truncates
    if part.needs_hints or is_ours or held.average_power is not None:
        raise ValueError(
            f"`base` must have a learning rate to tune, like `optax.adam(1.0)`, not `{part.name}`."
        )
    # The params take only part of each step, so a strong pull has nearly `leashed_adam`'s leash.
    terms = Terms(initial_wealth, k * BASE_STRIDE, BASE_STRIDE ** (1 - interpolation**2), 0.0)
    return tuner(part, terms, interpolation, schedule, total_steps)


def leashed_adam(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    b1: ArrayLike = B1,
    b2: ArrayLike = B2,
    initial_wealth: ArrayLike = INITIAL_WEALTH,
    k: ArrayLike = K,
    total_steps: ArrayLike | None = None,
    momentum: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Adam with no learning rate and no schedule. Evaluate at `eval_params`. A heuristic.

    It is `tune_scale`'s rule with `interpolation=b1`, on this direction:

        v <- b2 v + (1 - b2) g^2, with its bias corrected
        m <- u m + (1 - u) g / sqrt(v), where u rises from 0 to 0.5
        direction = -(m + weight_decay params)

    Without noise, v forgets faster while the steps keep their direction, and u nears 1 while they
    swing to and fro. The params are pulled towards their average, as in Schedule-Free AdamW
    (Defazio et al., 2024). The state is four arrays like the params: v, m, the average and the
    ground covered.

    Args:
        weight_decay: Decoupled, and multiplied by the step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: A factor on the step size, or a function of the step that gives one.
        b1: In [0, 1). How far the params sit from the iterate towards the average.
        b2: In (0, 1). The slowest decay of the mean squared gradient.
        initial_wealth: As in `tune_scale`.
        k: As in `tune_scale`.
        total_steps: As in `tune_scale`.
        momentum: If false, m is not kept, which saves an array. It costs most without noise.

    Examples:
        >>> run = ol.play(ol.leashed_adam(), lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.2f}")
        3.00
    """
    weight_decay = check_range("weight_decay", weight_decay, at_least=0)
    b1 = check_range("b1", b1, at_least=0, below=1)
    b2 = check_range("b2", b2, above=0, below=1)
    if not isinstance(momentum, bool):
        raise TypeError(f"`momentum` must be True or False, got {momentum!r}.")
    initial_wealth, k, schedule, total_steps = _checked(initial_wealth, k, schedule, total_steps)
    base = adam_direction(b2, momentum, weight_decay, mask)
    return tuner(base, Terms(initial_wealth, k, 1.0, 1.0), b1, schedule, total_steps)
