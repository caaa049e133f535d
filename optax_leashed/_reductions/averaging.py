"""Online-to-batch: a running average of the iterates, kept as its offset from the params."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._part import Feedback, Part, times, transformation


class AverageState(NamedTuple):
    lag: Tree  # the average less the params: small, so float32 resolves late steps
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()


def averaged(part: Part, power: ArrayLike, interpolation: ArrayLike | None = None) -> Part:
    """With `interpolation`, the params are that share of the way from iterate to average."""

    def init(params: Tree) -> AverageState:
        return AverageState(optax.tree.zeros_like(params), counter(), part.init(params))

    def step(state: AverageState, feedback: Feedback) -> tuple[Tree, AverageState]:
        if interpolation is not None:
            slope = -GLOBAL.inner(feedback.grads, state.lag, feedback.axes)
            feedback = feedback.but(path_slope=slope)
        increment, inner = part.step(state.inner, feedback)
        dtype = widest_dtype(state.lag)
        boost, seen = jnp.asarray(power, dtype) + 1, state.steps.astype(dtype)
        pull = jnp.asarray(0 if interpolation is None else interpolation, dtype)

        # Summed first: late in a run, the decay alone would vanish in rounding.
        change = optax.tree.add(
            GLOBAL.scale(boost / (seen + boost), state.lag), times(1 - pull, increment)
        )
        lag = feedback.gate.choose(optax.tree.sub(state.lag, change), state.lag)
        if interpolation is not None:
            # The average's own move, from the new lag so that it can overwrite the old one.
            move = ratio(boost, seen) * pull
            increment = optax.tree.sub(
                times(1 - pull - move, increment), GLOBAL.scale(move / (1 - pull), lag)
            )
        return increment, AverageState(lag, optax.safe_increment(state.steps), inner)

    # Averaging alone changes no iterate, so the part keeps its name and its guarantee.
    terms = {**part.terms, "average_power": power}
    return dataclasses.replace(part, init=init, step=step, terms=terms)


def with_averaging(
    inner: optax.GradientTransformation, *, power: ArrayLike = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Keeps an average of the points where gradients were taken. `eval_params` returns it.

    The updates are those of `inner`. In step t:

        average <- average + (power + 1) / (t + power) (params - average)

    It must come last in a chain, as it follows the params through its own updates.

    Args:
        inner: Any Optax transformation.
        power: 0 gives the uniform average, which the online-to-batch guarantee is about.
            Otherwise step t weighs about t^power; 8 suits neural networks.

    Examples:
        >>> run = ol.play(ol.with_averaging(optax.sgd(1.0)), -jnp.ones(5))
        >>> print(run.iterates, ol.eval_params(run.state, run.params))
        [0. 1. 2. 3. 4.] 2.0
    """
    check_range("power", power, at_least=0)
    part = as_part(inner, "inner", needs_point=False)
    if "average_power" in part.terms:
        raise ValueError(f"`{part.name}` already keeps an average: call `eval_params` on it.")
    return transformation(averaged(part, power))
