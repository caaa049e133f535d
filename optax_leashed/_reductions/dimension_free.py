"""Algorithm 4: how far, times which way."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._learners.unit_ball import BallState
from optax_leashed._numerics.blocks import GLOBAL, Blocks
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree, real_dtypes
from optax_leashed._protocol import Bound, Facts, Feedback, Theorem, opened, reduction
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, UNKNOWN_REACH

_ROUNDING = 1e-4


class DimensionFreeState(NamedTuple):
    magnitude: Any  # the learner of x, one number a block
    direction: Any  # the learner of y

    def _blocks(self, p: Any = None) -> Blocks:
        return Blocks("leaf" if self.magnitude.point().ndim else "global", p)

    def point(self) -> Tree:
        return self._blocks().scale(self.magnitude.point(), self.direction.point())

    def average_params(self) -> None:
        """What the factors average is not the params."""

    def has_lapsed(self, played: Tree, feedback: Feedback) -> jax.Array:
        """Nothing holds a direction of the user's own in the ball, yet the theorem needs that."""
        if isinstance(self.direction, BallState):
            return jnp.array(False)
        length = self._blocks(feedback.blocks.p).norm(self.direction.point(), feedback.axes)
        return jnp.any(length > 1 + _ROUNDING)


def _onto_unit_ball(point: Tree, axes: Axes) -> Tree:
    return GLOBAL.scale(1 / jnp.maximum(GLOBAL.norm(point, axes), 1), point)


def _theorem(facts: Facts, r: jax.Array, magnitude: Theorem, direction: Bound) -> jax.Array:
    """<g, x y - u> = <g, y> (x - |u|) + |u| <g, y - u / |u|>."""
    one = jnp.ones_like(r)
    which_way = direction(facts.but(reach=one), one, unbroken=True)
    return magnitude(facts, r, unbroken=True) + r * which_way


def _theorem_as_printed(
    facts: Facts, r: jax.Array, magnitude: Bound, direction: Bound
) -> jax.Array:
    """The magnitude's sizes are |<g, y>|, of which |g| says only how large they can be."""

    def on_slopes(facts: Facts, r: jax.Array, unbroken: bool) -> jax.Array:
        first = {} if magnitude.needs_hints else {"first_hint": UNKNOWN_FIRST_HINT}
        return magnitude(facts.but(reach=UNKNOWN_REACH, **first), r, unbroken=unbroken)

    return _theorem(facts, r, on_slopes, direction)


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
    how_far = opened(magnitude, "magnitude")
    which_way = opened(direction, "direction", project=_onto_unit_ball)
    if how_far.traits.get("vector"):
        raise ValueError(
            f"`magnitude` must be one-dimensional, like `leash(coin_betting())`, not "
            f"`{how_far.name}`. The order is `dimension_free(magnitude, direction)`."
        )
    if which_way.needs_hints or which_way.traits.get("unbounded"):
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
            grads=slope,
            size=size,
            params=x,
            param_dtypes=real_dtypes(x),
            axes=(),
            blocks=how_far.blocks,
            ground=None,
        )
        x_increment, magnitude_state = how_far.step(state.magnitude, scalar_feedback)
        y_increment, direction_state = which_way.step(
            state.direction, feedback.but(params=y, param_dtypes=real_dtypes(y), ground=None)
        )
        increment = optax.tree.add(
            blocks.scale(x_increment, direction_state.point()), blocks.scale(x, y_increment)
        )
        return increment, DimensionFreeState(magnitude_state, direction_state)

    bound: Theorem | str = _theorem_as_printed if as_printed else _theorem
    if how_far.traits.get("constrained") or which_way.traits.get("constrained"):
        bound = "`constrain` in a factor may shut out a comparator's length or direction"
    # Each block of the ball is one coordinate to the magnitude.
    is_scalar = how_far.blocks.granularity == "coordinate" or blocks.granularity == "global"
    factors = [dataclasses.replace(how_far, blocks=blocks) if is_scalar else how_far, which_way]
    traits = {"vector": True}
    return reduction(
        "dimension_free",
        factors,
        init,
        step,
        bound=bound,
        blocks=blocks,
        traits=traits,
        commits=True,
    )
