"""Ready-made optimizers that carry a regret bound on convex losses."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from optax_leashed._learners.coin_betting import coin_betting
from optax_leashed._learners.unit_ball import unit_ball
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import Granularity, named_blocks
from optax_leashed._reductions.centring import constrain_centred
from optax_leashed._reductions.constrain import constrain
from optax_leashed._reductions.dimension_free import dimension_free
from optax_leashed._reductions.hints import remove_hints
from optax_leashed._reductions.leash import DEFAULT_K, leash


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
    named_blocks(granularity, "granularity")
    bettor = coin_betting(initial_wealth=initial_wealth, alpha=alpha, restart_factor=restart_factor)
    magnitude = leash(bettor, k=k, p=p, initial_hint=initial_hint)
    if granularity == "coordinate":
        if norm is not None:
            check_range("norm", norm, above=1, at_most=2)
        return magnitude
    return dimension_free(magnitude, unit_ball(norm=norm, granularity=granularity))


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
        adapt_to_curvature: Bet around a running mean of the iterates. On strongly convex
            losses the regret is then polylogarithmic in T, with no word of the curvature.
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
        inner = constrain_centred(projection, initial_wealth=initial_wealth, alpha=alpha)
    else:
        bettor = coin_betting(initial_wealth=initial_wealth, alpha=alpha)
        inner = constrain(dimension_free(bettor, unit_ball()), projection)
    # Truncation goes outermost, or its price would grow with the unprojected point.
    return remove_hints(inner, initial_hint=initial_hint)
