"""Online-to-batch: a running average of the params that training visited."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._learners.foreign import part_of
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.rounding import finite_part, rounded, towards
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._part import Feedback, reduction, with_traits
from optax_leashed._part.proof import unchanged


class AverageState(NamedTuple):
    average: Tree
    expected_params: Tree  # stands in for the params when `update` is not given them
    unseen_steps: jax.Array  # since `update` was last given the params
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()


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
    part = part_of(inner, "inner", needs_point=False)
    if part._traits.average_power is not None:
        raise ValueError(f"`{part.name}` already keeps an average: call `eval_params` on it.")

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
        average = towards(state.average, params, weight, steps)
        expected = jax.tree.map(_applied, params, increment, feedback.param_dtypes)
        return increment, AverageState(average, expected, unseen_steps, steps, inner_state)

    tx = reduction("with_averaging", part, init, step, bound=unchanged)
    return with_traits(tx, average_power=power)


def _applied(param: jax.Array, increment: jax.Array, dtype: Any) -> jax.Array:
    return rounded(param + rounded(increment, dtype), dtype)
