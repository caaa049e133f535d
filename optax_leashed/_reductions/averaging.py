"""Online-to-batch: a running average of the params that training visited."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.rounding import dither, rounded, towards
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, counter, finite_part, widest_dtype
from optax_leashed._protocol import Feedback, Part, as_part, reduction, unchanged

# How far, for their size, the params may be from the sum of the updates through rounding alone.
_DRIFT = 1e-4
# Under this weight, a running mean that rounds to nearest stalls over a hundred floats short.
_SMALL_WEIGHT = 2.0**-8


class AverageState(NamedTuple):
    average: Tree
    expected_params: Tree  # stands in for the params when `update` is not given them
    unseen_steps: jax.Array  # since `update` was last given the params
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def average_params(self) -> Tree:
        return self.average

    def is_average_of(self, params: Tree, epsilon: float) -> Tree:
        has_started = jnp.asarray(self.steps) > 0
        return jax.tree.map(lambda strayed: has_started & ~strayed, _strayed(self, params))


def _strayed(state: AverageState, params: Tree) -> Tree:
    """For each leaf: did it go where an `update` that was not given the params could not see?"""
    is_blind = jnp.asarray(state.unseen_steps) > 0
    if not isinstance(is_blind, jax.core.Tracer) and not is_blind.any():
        return jax.tree.map(lambda _: is_blind, params)

    def strayed(path: Any, param: jax.Array, expected: jax.Array, mean: jax.Array) -> jax.Array:
        def largest(values: jax.Array) -> jax.Array:
            return jnp.max(jnp.abs(values), tuple(range(is_blind.ndim, param.ndim)), initial=0)

        size = jnp.maximum(largest(expected), largest(mean))
        gone = is_blind & (
            largest(jnp.where(param == expected, 0, param - expected)) > _DRIFT * size
        )
        if not isinstance(gone, jax.core.Tracer) and gone.any():
            warnings.warn(
                f"`params{jax.tree_util.keystr(path)}` is not where the updates led, so its "
                "average is unknown and it is returned as it is. Pass the params to `update`.",
                stacklevel=2,
            )
        return gone

    return jax.tree.map_with_path(strayed, params, state.expected_params, state.average)


def without_an_average(
    inner: optax.GradientTransformation, advice: str = "call `eval_params` on it"
) -> Part:
    part = as_part(inner, needs_point=False)
    if "average_power" in part.traits:
        raise ValueError(f"`{part.name}` already keeps an average: {advice}.")
    return part


def with_averaging(
    inner: optax.GradientTransformation, *, power: ArrayLike = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Keeps an average of the points where gradients were taken. `eval_params` returns it.

    The updates are those of `inner`. In step t:

        average <- average + (power + 1) / (t + power) (params - average)

    Given the params, `update` averages those, whatever else froze, clamped or moved them. Without
    them it adds up its own updates, from the params that `init` was given; for a leaf that has
    gone elsewhere, `eval_params` then warns and returns the leaf itself. It keeps two arrays the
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
    power = check_range("power", power, at_least=0)
    part = without_an_average(inner)

    def init(params: Tree) -> AverageState:
        average, expected = finite_part(params), jax.tree.map(jnp.copy, params)
        return AverageState(average, expected, counter(), counter(), part.init(params))

    def step(state: AverageState, feedback: Feedback) -> tuple[Tree, AverageState]:
        increment, inner_state = part.step(state.inner, feedback)
        if feedback.params is None:
            params, unseen_steps = state.expected_params, optax.safe_increment(state.unseen_steps)
        else:
            params, unseen_steps = feedback.params, counter()
        steps = optax.safe_increment(state.steps)
        boost = jnp.asarray(power, widest_dtype(params)) + 1
        weight = boost / (like(state.steps, boost) + boost)  # (power + 1) / (t + power)
        shift = jnp.where(weight < _SMALL_WEIGHT, dither(steps), 0)
        new = feedback.commit(
            state,
            average=towards(state.average, params, weight=weight, shift=shift),
            expected_params=jax.tree.map(_applied, params, increment, feedback.param_dtypes),
            unseen_steps=unseen_steps,
            steps=steps,
        )
        return increment, new._replace(inner=inner_state)

    traits = {"average_power": power}
    return reduction(
        "with_averaging", part, init, step, bound=unchanged, traits=traits, commits=True
    )


def _applied(param: jax.Array, increment: jax.Array, dtype: Any) -> jax.Array:
    return rounded(param + rounded(increment, dtype), dtype)
