"""The point to evaluate, read from a state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from optax_leashed._networks.cocob import CocobState
from optax_leashed._networks.tune_scale import TunedState
from optax_leashed._numerics.devices import on_device, sharded_like
from optax_leashed._numerics.trees import (
    Tree,
    is_inexact,
    is_number,
    narrow,
    numbers_only,
    same_layout,
    widen,
)
from optax_leashed._protocol import LearnerState
from optax_leashed._protocol.states import learner_states, leaves_at, offers, unwrapped


def eval_params(state: Any, params: Tree) -> Tree:
    """The point to evaluate or ship: the average where one is kept, else `params`.

    It averages the params that training visited, whatever froze, clamped, scaled, replaced or
    rounded them. Keep training from `params` itself. Under `optax.partition`, each group gets its
    own average. Leaves that were not trained, such as functions and keys, come back as they are.
    Except under `with_averaging`, so do params that were replaced since the last step, as loaded
    weights are: they have no average yet. A state of your own offers an average through a method
    `average_params()`.

    Args:
        state: An optimizer state, an `nnx.Optimizer` or a `TrainState`, however chained.
        params: The current params, as `update` sees them. For NNX, `nnx.state(model, nnx.Param)`;
            for NumPyro, `svi.optim.get_params(state.optim_state)`.

    Examples:
        >>> run = ol.play(ol.with_averaging(optax.sgd(1.0)), -jnp.ones(3))
        >>> print(run.params, ol.eval_params(run.state, run.params))
        3.0 1.0
    """
    states = learner_states(state)
    # Eager code is slow on many leaves. But other states may warn, or need values.
    is_pure = all(isinstance(each.inner, TunedState | CocobState) for each in states)
    averages = (_jitted_averages if is_pure else _averages)(states, numbers_only(params))
    if jax.tree.leaves(averages) and (held := _numpyro_params(state, params)) is not None:
        averages = _if_unconstrained(averages, held, params)
    each = iter(averages)

    def result(leaf: Any) -> Any:
        average = next(each) if is_number(leaf) else None
        return leaf if average is None else average

    return jax.tree.map(result, params)


def _averages(states: list[Any], params: Tree) -> list[jax.Array | None]:
    """One for each leaf of `params`, or `None` if it has none."""
    leaves, averages = dict(jax.tree.leaves_with_path(unwrapped(params))), {}
    floats = (jnp.result_type(leaf) for leaf in leaves.values() if is_inexact(leaf))
    epsilon = max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)
    for found in jax.tree.leaves(on_device(unwrapped(states)), is_leaf=_keeps_an_average):
        if not _keeps_an_average(found) or (average := found.average_params()) is None:
            continue
        if _is_flattened(average, params):
            flat, unravel = ravel_pytree(widen(unwrapped(params)))
            mean = unravel(_mean(found, flat, epsilon))
        else:
            # A counter or a raw key has no average to be far from.
            weights = jax.tree.map_with_path(
                lambda path, param, own: param if is_inexact(leaves[path]) else own,
                leaves_at(average, params, "params"),
                average,
            )
            mean = _mean(found, weights, epsilon)
        for path, leaf in jax.tree.leaves_with_path(mean):
            if path in averages:
                raise ValueError(
                    "Found several averages of one param. Pass one piece of the state."
                )
            averages[path] = narrow(leaf, leaves[path]) if is_inexact(leaves[path]) else None
    return [averages.get(path) for path in leaves]


_jitted_averages = jax.jit(_averages)


def _keeps_an_average(node: Any) -> bool:
    return offers(node, "average_params")


def _is_flattened(average: Tree, params: Tree) -> bool:
    """Under `optax.flatten`, the optimizer sees all the params as one vector."""
    leaves = jax.tree.leaves(params)
    are_real = all(is_inexact(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves)
    if not are_real or getattr(params, "ndim", None) == 1:
        return False
    return getattr(average, "shape", None) == (sum(map(jnp.size, leaves)),)


def _mean(state: Any, params: Tree, epsilon: float) -> Tree:
    """The average, or the params for a leaf that has none. Seeds may be stacked in front."""

    def choose(is_known: jax.Array, average: jax.Array, param: jax.Array) -> jax.Array:
        is_known = jnp.expand_dims(is_known, range(is_known.ndim, param.ndim))
        return jnp.where(is_known & jnp.isfinite(param), average, param)

    known = state.is_average_of(params, epsilon) if offers(state, "is_average_of") else True
    known = jax.tree.map(jnp.asarray, jax.tree.broadcast(known, params))
    return jax.tree.map(choose, known, sharded_like(state.average_params(), params), params)


def _numpyro_params(state: Any, params: Tree) -> Tree | None:
    """NumPyro keeps `(step, (params, state))`, and hands its user the params transformed."""

    def is_numpyros(node: Any) -> bool:
        match node:
            case (step, (dict(held), _)) if type(node) is tuple and hasattr(step, "dtype"):
                return same_layout(held, params)
        return False

    nodes = jax.tree.leaves(state, lambda node: isinstance(node, LearnerState) or is_numpyros(node))
    return next((node[1][0] for node in nodes if is_numpyros(node)), None)


def _if_unconstrained(averages: Tree, held: Tree, params: Tree) -> Tree:
    matches = jax.tree.map(lambda a, b: jnp.array_equal(a, b, equal_nan=True), held, params)
    same = jnp.all(jnp.array(jax.tree.leaves(matches)))
    if not isinstance(same, jax.core.Tracer) and not same:
        raise ValueError(
            "These params are not the ones in this state: NumPyro trains unconstrained params and "
            "returns constrained ones. Use `svi.constrain_fn(eval_params(state, "
            "svi.optim.get_params(state.optim_state)))`."
        )
    # Nothing can be raised under `jit`, and a plausible number would be worse than none.
    return jax.tree.map(lambda leaf: jnp.where(same, leaf, jnp.nan), averages)
