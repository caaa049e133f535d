"""Section 1, online to batch: a running average of the params that training visited."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core import protocol, trees
from optax_leashed._core.arguments import check_range
from optax_leashed._core.arrays import Sum
from optax_leashed._core.foreign import part_of
from optax_leashed._core.protocol import Feedback, Part
from optax_leashed._core.trees import Tree

# How far, for their size, the params may be from the sum of the updates through rounding alone.
_DRIFT = 1e-4


class AverageState(NamedTuple):
    average: Tree
    average_carry: Tree  # what rounding has left out of it
    expected_params: Tree  # stands in for the params when `update` is not given them
    unseen_steps: jax.Array  # since `update` was last given the params
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def average_params(self) -> Tree:
        return self.average

    def fits(self, params: Tree) -> Tree:
        """For each leaf: not if it went where an `update` without the params could not see."""
        is_blind = jnp.asarray(self.unseen_steps) > 0

        def fits(path: Any, param: jax.Array, expected: jax.Array, mean: jax.Array) -> jax.Array:
            sizes = jnp.where(param == expected, 0, param - expected), expected, mean
            axes = tuple(range(is_blind.ndim, param.ndim))  # seeds may lead
            gap, *others = (jnp.max(jnp.abs(x), axes, initial=0) for x in sizes)
            has_strayed = is_blind & (gap > _DRIFT * jnp.maximum(*others))
            if not isinstance(has_strayed, jax.core.Tracer) and has_strayed.any():
                warnings.warn(
                    f"`params{jax.tree_util.keystr(path)}` is not where the updates led, so its "
                    "average is unknown and it is returned as it is. Pass the params to `update`.",
                    stacklevel=2,
                )
            return (self.steps > 0) & ~has_strayed

        return jax.tree.map_with_path(fits, params, self.expected_params, self.average)


@trees.leafwise
def _towards(mean: jax.Array, carry: jax.Array, param: jax.Array, *, t: Any, power: Any) -> Sum:
    """A param that is not finite is left out."""
    param = jnp.where(jnp.isfinite(param), param, mean)
    new = Sum(mean, carry).plus((power + 1) / (t + power) * (param - mean - carry))
    return Sum(jnp.where(t > 1, new.value, param), jnp.where(t > 1, new.carry, 0))


def without_an_average(inner: Any, advice: str = "call `eval_params` on it") -> Part:
    if protocol.holds(part := part_of(inner, "inner", keeps_point=False), *protocol.AVERAGING):
        raise ValueError(f"`{part}` already keeps an average: {advice}.")
    return part


def with_averaging(
    inner: optax.GradientTransformation, *, power: ArrayLike = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Keeps an average of the points where gradients were taken. `eval_params` returns it.

    The updates are those of `inner`. In step t:

        average <- average + (power + 1) / (t + power) (params - average)

    Given the params, `update` averages those, whatever else froze, clamped or moved them. Without
    them it adds up its own updates, from the params that `init` was given; for a leaf that has
    gone elsewhere, `eval_params` then warns and returns the leaf itself. It keeps three arrays the
    size of the params.

    Args:
        inner: Any Optax transformation.
        power: 0 gives the uniform average, which the online-to-batch guarantee is about.
            Otherwise step t weighs about t^power; 8 suits neural networks.

    Examples:
        >>> run = ol.play(ol.with_averaging(optax.sgd(1.0)), -jnp.ones(5))
        >>> print(run.iterates, ol.eval_params(run.state, run.params))
        [0. 1. 2. 3. 4.] 2.0
    """
    power, part = check_range("power", power, at_least=0), without_an_average(inner)

    @protocol.Unwidened
    def init(given: Tree) -> AverageState:
        params = trees.widen(given)
        average, carry = trees.finite_part(params), optax.tree.zeros_like(params)
        expected, counts = jax.tree.map(jnp.copy, params), (trees.counter(), trees.counter())
        return AverageState(average, carry, expected, *counts, part.init(given))

    def step(state: AverageState, feedback: Feedback) -> tuple[Tree, AverageState]:
        increment, inner = part.step(state.inner, feedback)
        params, unseen, t = feedback.params, trees.counter(), optax.safe_increment(state.steps)
        if params is None:
            params, unseen = state.expected_params, optax.safe_increment(state.unseen_steps)
        average, carry = _towards(state.average, state.average_carry, params, t=t, power=power)
        expected = protocol.applied(feedback, params, increment)
        return increment, AverageState(average, carry, expected, unseen, t, inner)

    return protocol.reduction("with_averaging", part, init, step, bound=protocol.inner_bound)
