"""Ready-made optimizers for neural networks. They are heuristics, with no regret bound."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics.rms import rms_direction
from optax_leashed._heuristics.tuner import tuner
from optax_leashed._learners.foreign import part_of
from optax_leashed._numerics.arguments import check_range
from optax_leashed._part import transformation

INITIAL_WEALTH = 1e-6
K = 0.01
B1 = 0.8
B2 = 0.999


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

    In step t = 1, 2, ..., with y the params, x their average, b = `interpolation`, and h the
    largest recent gradient norm:

        g <- g sqrt(number of params) / (|g| if |g| > 10 h else h)
        a leashed bettor loses <g, y - x>, scaled to [-1, 1], and bets s
        step size <- max(s, initial_wealth, step size (1 - 0.5 / (t + 999)))
        move = min(1/2, 3 / ((t + 2) (1 - b))) (y - x)
        x <- x + move
        update = b move + (1 - b) step size * schedule * base(g)

    So the params stay a share b of the way from the base optimizer's iterate to that iterate's
    average. If something else carries them further from x than the updates did, x follows, and
    after a jump the t in `move` counts from there. A step that rounds to nothing, or that another
    stage drowns, is a win for the bettor.

    Args:
        base: An optimizer with its learning rate set to 1.
        initial_wealth: The first step size. It grows exponentially, so any small value does.
        k: Sets the leash on the bet: k times the params' root mean square, times the square
            root of the bettor's experience. It can only hold the step size down.
        interpolation: In [0, 1). It acts as momentum: try 0.8 if `base` has none.
        schedule: A factor on the step size, or a function of the step that gives one.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. Later ones take steps as short as the average's,
            so it is safe to run on: if unsure of the count, give too few.

    Examples:
        >>> tx = ol.tune_scale(optax.lion(1.0))
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.1f}")
        3.0
    """
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    k = check_range("k", k, above=0)
    interpolation = check_range("interpolation", interpolation, at_least=0, below=1)
    if not callable(schedule):
        schedule = check_range("schedule", schedule, at_least=0)
    if total_steps is not None:
        total_steps = check_range("total_steps", total_steps, at_least=1, below=2**31)
    part = part_of(base, "base", needs_point=False)
    held = part._traits
    is_ours = held.is_vector or held.is_unbounded or held.is_constrained or held.truncates
    if part.needs_hints or is_ours or held.average_power is not None:
        raise ValueError(
            f"`base` must have a learning rate to tune, like `optax.adam(1.0)`, not `{part.name}`."
        )
    return tuner(
        part,
        initial_wealth=initial_wealth,
        k=k,
        interpolation=interpolation,
        schedule=schedule,
        total_steps=total_steps,
    )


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
) -> optax.GradientTransformationExtraArgs:
    """Adam with no learning rate and no schedule. Evaluate at `eval_params`. A heuristic.

    It is `tune_scale` with `interpolation=b1`, on this base:

        v <- b2 v + (1 - b2) g^2
        base(g) = -(g / (sqrt(v / (1 - b2^t)) + 1e-8) + weight_decay params)

    The pull towards the average stands in for Adam's momentum, as in Schedule-Free AdamW
    (Defazio et al., 2024), so the state is no larger than Adam's.

    Args:
        weight_decay: Decoupled, and multiplied by the step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: A factor on the step size, or a function of the step that gives one.
        b1: In [0, 1). How far the params sit from the iterate towards the average.
        b2: In (0, 1). The decay of the mean squared gradient.
        initial_wealth: As in `tune_scale`.
        k: As in `tune_scale`.
        total_steps: As in `tune_scale`.

    Examples:
        >>> run = ol.play(ol.leashed_adam(), lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.2f}")
        3.00
    """
    weight_decay = check_range("weight_decay", weight_decay, at_least=0)
    b1 = check_range("b1", b1, at_least=0, below=1)
    b2 = check_range("b2", b2, above=0, below=1)
    base = transformation(rms_direction(b2, weight_decay, mask))
    return tune_scale(
        base,
        initial_wealth=initial_wealth,
        k=k,
        interpolation=b1,
        schedule=schedule,
        total_steps=total_steps,
    )
