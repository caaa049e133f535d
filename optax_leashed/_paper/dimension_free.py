"""Algorithm 4 and its corollary: how far, times which way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core import protocol
from optax_leashed._core.blocks import GLOBAL, LEAVES
from optax_leashed._core.foreign import part_of
from optax_leashed._core.protocol import Bound, Facts, Feedback, holds, reduction, replicated
from optax_leashed._core.trees import Tree
from optax_leashed._paper.leash import is_vector


class DimensionFreeState(NamedTuple):
    magnitude: Any  # the learner of x, one number a block
    direction: Any  # the learner of y

    def point(self) -> Tree:
        x = self.magnitude.point()
        return (LEAVES if x.ndim else GLOBAL).scale(x, self.direction.point())  # w = x y

    def average_params(self) -> None:
        """What the factors average is not the params."""


def _onto_unit_ball(point: Tree, feedback: Feedback) -> Tree:
    return GLOBAL.scale(1 / jnp.maximum(feedback.norm(point), 1), point)


def _theorem(facts: Facts, r: jax.Array, magnitude: Any, direction: Bound) -> jax.Array:
    """<g, x y - u> = <g, y> (x - |u|) + |u| <g, y - u / |u|>."""
    one = jnp.ones_like(r)
    return magnitude(facts, r) + r * direction(facts.but(reach=one), one)


def _theorem_as_printed(facts: Facts, r: jax.Array, magnitude: Bound, direction: Bound) -> Any:
    """The magnitude's sizes are |<g, y>|, of which |g| says only how large they can be."""
    first = facts.first_hint if magnitude.needs_hints else protocol.UNKNOWN_FIRST_HINT
    slopes = facts.but(reach=jnp.inf, first_hint=first)
    return _theorem(facts, r, lambda _, distance: magnitude(slopes, distance), direction)


def dimension_free(
    magnitude: optax.GradientTransformation,
    direction: optax.GradientTransformation,
    *,
    as_printed: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 4: lifts a one-dimensional learner to any number of dimensions.

        play x y
        direction gets g
        magnitude gets <g, y>, with |g| driving its hint and leash

    The result needs hints if `magnitude` does. Its norm and granularity are the ball's.

    Args:
        magnitude: Learns the scalar x, which may be negative: `leash(coin_betting())`, say.
        direction: Learns y in the unit ball: `unit_ball()`, or any Optax optimizer, whose
            iterates are then projected onto the l_2 ball (a heuristic).
        as_printed: Drive hint and leash with |<g, y>|, as the paper's pseudocode does. The
            leash can then grow longer than the paper's bound allows for.

    Examples:
        >>> tx = ol.dimension_free(ol.leash(ol.coin_betting()), ol.unit_ball())
        >>> run = ol.play(tx, lambda t, w: w - jnp.array([3, -4]), start=jnp.zeros(2), steps=500)
        >>> print(run.params.round(2))
        [ 3. -4.]
    """
    how_far = part_of(magnitude, "magnitude")
    which_way = part_of(direction, "direction", project=_onto_unit_ball)
    if is_vector(how_far):
        raise ValueError(
            f"`magnitude` must be one-dimensional, like `leash(coin_betting())`, not "
            f"`{how_far}`. The order is `dimension_free(magnitude, direction)`."
        )
    if which_way.needs_hints or holds(which_way, "coin_betting", "tanh_betting", "leash"):
        raise ValueError(
            f"`direction` must stay in the unit ball with no hints, which `{which_way}` does "
            "not. Use `unit_ball()` or an Optax optimizer; wrap a hinted learner of your own in "
            "`remove_hints(...)`."
        )
    blocks = which_way.granularity

    def init(params: Tree) -> DimensionFreeState:
        return DimensionFreeState(how_far.init(blocks.zeros(params)), which_way.init(params))

    def step(state: DimensionFreeState, feedback: Feedback) -> tuple[Tree, DimensionFreeState]:
        x, y = state.magnitude.point(), state.direction.point()
        slope = feedback.dot(feedback.grads, y, blocks)
        size = jnp.abs(slope) if as_printed else feedback.size
        scalar = replicated(feedback, how_far.granularity, grads=slope, size=size, params=x)
        dx, new_magnitude = how_far.step(state.magnitude, scalar)
        dy, new_direction = which_way.step(state.direction, feedback.but(params=y))
        increment = optax.tree.add(blocks.scale(dx, new_direction.point()), blocks.scale(x, dy))
        return increment, DimensionFreeState(new_magnitude, new_direction)

    bound: Any = _theorem_as_printed if as_printed else _theorem
    if any(holds(factor, "constrain", "centred_betting") for factor in (how_far, which_way)):
        bound = "`constrain` in a factor may shut out a comparator's length or direction"
    factors = how_far, which_way
    return reduction("dimension_free", factors, init, step, bound=bound, granularity=blocks)
