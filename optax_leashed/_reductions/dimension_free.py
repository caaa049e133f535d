"""Algorithm 4: how far, times which way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.blocks import GLOBAL, Blocks
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree, real_dtypes
from optax_leashed._part import Feedback, Part, transformation


class DimensionFreeState(NamedTuple):
    magnitude: Any  # the learner of x, one number a block
    direction: Any  # the learner of y

    def point(self) -> Tree:
        distance = self.magnitude.point()
        blocks = Blocks("leaf" if distance.ndim else "global")
        return blocks.scale(distance, self.direction.point())


def _onto_unit_ball(point: Tree, axes: Axes) -> Tree:
    return GLOBAL.scale(1 / jnp.maximum(GLOBAL.norm(point, axes), 1), point)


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
        >>> target = jnp.array([3.0, -4.0])
        >>> run = ol.play(tx, lambda t, w: w - target, start=jnp.zeros(2), steps=500)
        >>> print(run.iterates[-1].round(2))
        [ 3. -4.]
    """
    how_far = as_part(magnitude, "magnitude")
    which_way = as_part(direction, "direction", project=_onto_unit_ball)
    if "norm" in how_far.terms:
        raise ValueError(
            f"`magnitude` must be one-dimensional, like `leash(coin_betting())`, not "
            f"`{how_far.name}`. The order is `dimension_free(magnitude, direction)`."
        )
    if which_way.needs_hints or "initial_wealth" in which_way.terms or "k" in which_way.terms:
        raise ValueError(
            f"`direction` must stay in the unit ball with no hints, which `{which_way.name}` does "
            "not. Use `unit_ball()` or an Optax optimizer; wrap a hinted learner of your own in "
            "`remove_hints(...)`."
        )
    blocks = which_way.blocks

    def init(params: Tree) -> DimensionFreeState:
        return DimensionFreeState(how_far.init(blocks.zeros(params)), which_way.init(params))

    def step(state: DimensionFreeState, feedback: Feedback) -> tuple[Tree, DimensionFreeState]:
        x, y = state.magnitude.point(), state.direction.point()
        slope = blocks.inner(feedback.grads, y, feedback.axes)
        size = jnp.abs(slope) if as_printed else feedback.size
        # Every device now holds the same scalars, so there are no axes left to sum over.
        scalar_feedback = feedback.but(
            grads=slope, size=size, params=x, param_dtypes=real_dtypes(x), axes=()
        )
        x_increment, magnitude_state = how_far.step(state.magnitude, scalar_feedback)
        y_increment, direction_state = which_way.step(
            state.direction, feedback.but(params=y, param_dtypes=real_dtypes(y))
        )
        increment = optax.tree.add(
            blocks.scale(x_increment, direction_state.point()), blocks.scale(x, y_increment)
        )
        return increment, DimensionFreeState(magnitude_state, direction_state)

    option = ", as_printed" if as_printed and not how_far.needs_hints else ""
    name = f"dimension_free({how_far.name}, {which_way.name}{option})"
    terms = {"norm": 2.0, **how_far.terms, **which_way.terms}
    return transformation(Part(name, init, step, blocks, how_far.needs_hints, terms=terms))
