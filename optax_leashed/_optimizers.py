"""The ready-made optimizers."""

# `help` would otherwise spell out each `ArrayLike` in a signature.
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import optax
from jax.typing import ArrayLike

from optax_leashed._core import arguments
from optax_leashed._core.arguments import check_optional, check_range, check_schedule
from optax_leashed._core.blocks import Granularity, blocks_of
from optax_leashed._core.transformation import transformation
from optax_leashed._networks import cocob
from optax_leashed._networks.adam import B2, adam_direction
from optax_leashed._networks.soap import PERIOD, scale_by_soap
from optax_leashed._networks.tune_scale import K, tune_scale
from optax_leashed._paper.centring import centred_betting
from optax_leashed._paper.coin_betting import coin_betting
from optax_leashed._paper.constrain import constrain
from optax_leashed._paper.dimension_free import dimension_free
from optax_leashed._paper.leash import DEFAULT_K, leash
from optax_leashed._paper.remove_hints import remove_hints
from optax_leashed._paper.unit_ball import unit_ball


@arguments.without_a_rate
def leashed_cocob(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    total_steps: ArrayLike | None = None,
    memory: ArrayLike | None = None,
    initial_wealth: ArrayLike | None = None,
    alpha: ArrayLike = 300.0,
    k: ArrayLike = DEFAULT_K,
) -> optax.GradientTransformationExtraArgs:
    """A bettor for each param, on a leash, with nothing to tune. Evaluate at `eval_params`.

    The bettors' wealth starts too small to harm a model. It grows as their winnings prove that the
    solution is further off, in a unit that each leaf has of its own. Spikes are cut, and the params
    are pulled towards their average. All of that is inside the proof: on a convex loss, the
    average's excess loss falls like 1 / sqrt(T), up to logarithms. That needs a limit on the
    gradients, though not a known one, and none on the solution. The manual's page "Proofs" has the
    rule. `update` needs the params. The state is five arrays of their size, or six in half
    precision.

    Args:
        weight_decay: On the scale of `optax.adamw`'s. It is outside the proof, unlike a penalty in
            the loss.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: For shorter steps: a factor in [0, 1], or a function of the step that gives one.
            It may be added to a run under way. It is outside the proof.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. It is safe to run on, but the proof ends there.
        memory: For data or targets that change: about how many steps are remembered. It is inside
            the proof.
        initial_wealth: The first wealth of every bettor, in units of the params: about 1,000 times
            the rate at which Adam would move as far. By default it is fitted to each leaf.
        alpha: Above 1. A step is about the wealth over this, until the coins add up to as much.
        k: After t steps, no param is further than k sqrt(t) from its start. A solution beyond that
            takes longer, or a larger `k`.

    Examples:
        >>> run = ol.play(ol.leashed_cocob(), lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.2f}")
        3.00
    """
    least = check_optional("initial_wealth", initial_wealth, above=0)
    options = cocob.Options(
        weight_decay=check_range("weight_decay", weight_decay, at_least=0),
        mask=mask,
        schedule=None if schedule is None else check_schedule(schedule, at_most=1),
        total_steps=check_optional("total_steps", total_steps, at_least=1, below=2**31),
        memory=check_optional("memory", memory, at_least=1),
        initial_wealth=0.0 if least is None else least,
        alpha=check_range("alpha", alpha, above=1),
        k=check_range("k", k, above=0),
    )
    init, step = partial(cocob.init, options), partial(cocob.step, options)
    return transformation("leashed_cocob", init, step, options)


@arguments.without_a_rate
def leashed_adam(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    b1: ArrayLike = 0.5,
    b2: ArrayLike = B2,
    initial_wealth: ArrayLike | None = None,
    k: ArrayLike = K,
    total_steps: ArrayLike | None = None,
    momentum: bool = True,
    memory: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam with no learning rate and no schedule. Evaluate at `eval_params`. A heuristic.

        tune_scale(adam_direction(), interpolation=0.5, stride=1.0)

    Each leaf steps in a unit of its own, so the params need no rescaling. They are pulled towards
    their average, as in Schedule-Free AdamW (Defazio et al., 2024). The state is four arrays like
    the params: two for the direction, the average, and the displacement from the start. Params in
    half precision add master weights.

    Args:
        weight_decay: Decoupled, and multiplied by each leaf's step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: A factor on the step size, or a function of the step that gives one. It is no
            learning rate, so let it peak at 1.
        b1: In [0, 1). How far the params are pulled towards their average.
        b2: In (0, 1). The slowest decay of the mean squared gradient.
        initial_wealth: The first step size, and the least. By default it is fitted to each leaf.
        k: How fast the leash opens. It can only hold the step size down.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. It is safe to run on.
        momentum: If false, no momentum is kept, which saves an array. It costs most without noise.
        memory: For data or targets that change: about how many steps are remembered.

    Examples:
        >>> run = ol.play(ol.leashed_adam(), lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.2f}")
        3.00
    """
    return tune_scale(
        adam_direction(weight_decay=weight_decay, mask=mask, b2=b2, momentum=momentum),
        initial_wealth=initial_wealth,
        k=k,
        interpolation=check_range("b1", b1, at_least=0, below=1),
        schedule=schedule,
        total_steps=total_steps,
        stride=1.0,
        memory=memory,
    )


@arguments.without_a_rate
def leashed_soap(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    total_steps: ArrayLike | None = None,
    memory: ArrayLike | None = None,
    initial_wealth: ArrayLike | None = None,
    weight_dimension_numbers: Any = "auto",
    max_side: int | None = None,
    period: ArrayLike = PERIOD,
) -> optax.GradientTransformationExtraArgs:
    """SOAP with no learning rate, for the fewest steps. Evaluate at `eval_params`. A heuristic.

        tune_scale(scale_by_soap(), interpolation=0.6, stride=1.0, reward=0.9)

    Each step multiplies every matrix by its bases, which pays where the gradient itself costs
    more. The state is four arrays like the params, or five in half precision, and two square
    matrices for each rotated side.

    Args:
        weight_decay: Decoupled, and multiplied by the step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: A factor on the step size, or a function of the step that gives one. It is no
            learning rate, so let it peak at 1.
        total_steps: As in `tune_scale`.
        memory: As in `tune_scale`, for data or targets that change.
        initial_wealth: As in `tune_scale`.
        weight_dimension_numbers: As in `scale_by_soap`.
        max_side: As in `scale_by_soap`. Raise it for a model wider than 1,024.
        period: As in `scale_by_soap`.

    Examples:
        >>> run = ol.play(ol.leashed_soap(), lambda t, w: w - 3.0, start=jnp.eye(2), steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params).mean():.2f}")
        3.00
    """
    direction = scale_by_soap(
        weight_decay=weight_decay,
        mask=mask,
        weight_dimension_numbers=weight_dimension_numbers,
        max_side=max_side,
        period=period,
    )
    return tune_scale(
        direction,
        initial_wealth=initial_wealth,
        interpolation=0.6,
        schedule=schedule,
        total_steps=total_steps,
        stride=1.0,
        reward=0.9,
        memory=memory,
    )


@arguments.without_a_rate
def leashed(
    *,
    k: ArrayLike = DEFAULT_K,
    p: ArrayLike = 0.5,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 1.0,
    initial_hint: ArrayLike | None = None,
    granularity: Granularity = "global",
    norm: ArrayLike | None = None,
    restart_factor: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's algorithm: no learning rate, no bound on the gradients or on the solution.

        dimension_free(leash(coin_betting()), unit_ball())

    Its regret against a point at distance r, with gradients up to G and p = 1/2, is
    about G ((r + k) sqrt(T) + r^3 / k^2), up to logarithms. That describes the params only if
    it comes last in its chain. For neural networks, prefer `leashed_adam`.

    Args:
        k: As in `leash`.
        p: As in `leash`.
        initial_wealth: As in `coin_betting`: about the length of the first steps.
        alpha: As in `coin_betting`.
        initial_hint: As in `remove_hints`.
        granularity: One learner for all params (`"global"`), for each `"leaf"`, or for each
            `"coordinate"`. The last is `leash(coin_betting())`.
        norm: As in `unit_ball`. Near 1 suits sparse solutions. In one coordinate, all agree.
        restart_factor: As in `coin_betting`.

    Examples:
        >>> run = ol.play(ol.leashed(), lambda t, w: 1e-9 * (w - 300.0), start=0.0, steps=2000)
        >>> print(f"{run.params:.0f}")
        300
    """
    blocks_of(granularity)
    bettor = coin_betting(initial_wealth=initial_wealth, alpha=alpha, restart_factor=restart_factor)
    magnitude = leash(bettor, k=k, p=p, initial_hint=initial_hint)
    if granularity == "coordinate":
        check_optional("norm", norm, above=1, at_most=2)
        return magnitude
    return dimension_free(magnitude, unit_ball(norm=norm, granularity=granularity))


@arguments.without_a_rate
def bounded(
    projection: Callable[[Any], Any],
    *,
    adapt_to_curvature: bool = False,
    initial_wealth: ArrayLike = 1.0,
    alpha: ArrayLike = 1.0,
    initial_hint: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """For a known convex domain and an unknown bound on the gradients.

        remove_hints(constrain(dimension_free(coin_betting(), unit_ball()), projection))

    Its regret against a point of the domain at distance r is about G (r sqrt(T) + D), up to
    logarithms, where D is the furthest that it strays from the start.

    Args:
        projection: As in `constrain`.
        adapt_to_curvature: Use `remove_hints(centred_betting(projection))` instead. On strongly
            convex losses the regret is then polylogarithmic in T, with no word of the curvature.
        initial_wealth: As in `coin_betting`.
        alpha: As in `coin_betting`.
        initial_hint: As in `remove_hints`.

    Examples:
        >>> tx = ol.bounded(optax.projections.projection_simplex)
        >>> costs = jnp.tile(jnp.array([3.0, 1.0, 2.0]), (200, 1))
        >>> print(ol.play(tx, costs, start=jnp.ones(3) / 3).iterates[-1].round(1))
        [0. 1. 0.]
    """
    if adapt_to_curvature:
        inner = centred_betting(projection, initial_wealth=initial_wealth, alpha=alpha)
    else:
        bettor = coin_betting(initial_wealth=initial_wealth, alpha=alpha)
        inner = constrain(dimension_free(bettor, unit_ball()), projection)
    # Truncation goes outermost, or its price would grow with the unprojected point.
    return remove_hints(inner, initial_hint=initial_hint)
