"""The point to evaluate, read from a state."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from optax_leashed._heuristics.tuner import TunedState
from optax_leashed._numerics.leaves import is_inexact
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, narrow, same_layout, widen
from optax_leashed._reductions.averaging import AverageState
from optax_leashed._reductions.dimension_free import DimensionFreeState
from optax_leashed._reductions.online_to_batch import BatchState
from optax_leashed._states import find_all, learner_states, leaves_at, unwrapped

# How far, for their size, the params may be from the sum of the updates through rounding alone.
_DRIFT = 1e-4
# Params this many times as far from the average as the updates took them were put there.
_JUMP = 2.0
_Averaging = AverageState | BatchState | TunedState


def eval_params(state: Any, params: Tree) -> Tree:
    """The point to evaluate or ship: the average where one is kept, else `params`.

    It averages the params that training visited, whatever froze, clamped, scaled, replaced or
    rounded them. Keep training from `params` itself. Under `optax.partition`, each group gets its
    own average. Leaves that were not trained, such as functions and keys, come back as they are.
    Except under `with_averaging`, so do params that were replaced since the last step, as loaded
    weights are: they have no average yet.

    Args:
        state: An optimizer state, an `nnx.Optimizer` or a `TrainState`, however chained.
        params: The current params, as `update` sees them. For NNX, `nnx.state(model, nnx.Param)`;
            for NumPyro, `svi.optim.get_params(state.optim_state)`.

    Examples:
        >>> run = ol.play(ol.with_averaging(optax.sgd(1.0)), -jnp.ones(3))
        >>> print(run.params, ol.eval_params(run.state, run.params))
        3.0 1.0
    """
    leaves = dict(jax.tree.leaves_with_path(unwrapped(params)))
    averages = {}
    floats = (jnp.result_type(leaf) for leaf in leaves.values() if is_inexact(leaf))
    epsilon = max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)
    # What the factors of `dimension_free` average is not the params.
    for found in find_all(learner_states(state), _Averaging | DimensionFreeState):
        if isinstance(found, DimensionFreeState):
            continue
        if _is_flattened(found.average, params):
            flat, unravel = ravel_pytree(widen(unwrapped(params)))
            mean = unravel(_mean(found, flat, epsilon))
        else:
            # A counter or a raw key has no average to be far from.
            weights = jax.tree.map_with_path(
                lambda path, param, own: param if is_inexact(leaves[path]) else own,
                leaves_at(found.average, params, "params"),
                found.average,
            )
            mean = _mean(found, weights, epsilon)
        for path, leaf in jax.tree.leaves_with_path(mean):
            if path in averages:
                raise ValueError(
                    "Found several averages of one param. Pass one piece of the state."
                )
            param = leaves[path]
            averages[path] = narrow(leaf, param) if is_inexact(param) else param
    if averages and (held := _numpyro_params(state, params)) is not None:
        averages = _if_unconstrained(averages, held, params)
    return jax.tree.unflatten(jax.tree.structure(params), (leaves | averages).values())


def _is_flattened(average: Tree, params: Tree) -> bool:
    """Under `optax.flatten`, the optimizer sees all the params as one vector."""
    leaves = jax.tree.leaves(params)
    are_real = all(is_inexact(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves)
    if not are_real or getattr(params, "ndim", None) == 1:
        return False
    return getattr(average, "shape", None) == (sum(map(jnp.size, leaves)),)


def _mean(state: _Averaging, params: Tree, epsilon: float) -> Tree:
    """The average, or the params for a leaf that has none. Seeds may be stacked in front."""

    def choose(is_known: jax.Array, average: jax.Array, param: jax.Array) -> jax.Array:
        is_known = jnp.expand_dims(is_known, range(is_known.ndim, param.ndim))
        return jnp.where(is_known & jnp.isfinite(param), average, param)

    started = jnp.asarray(state.steps) > 0
    if isinstance(state, BatchState | TunedState):
        started &= ~_are_replaced(state, params, epsilon)
    known = jax.tree.map(lambda _: started, params)
    if isinstance(state, AverageState):
        known = jax.tree.map(lambda strayed: started & ~strayed, _strayed(state, params))
    return jax.tree.map(choose, known, state.average, params)


def _are_replaced(state: BatchState | TunedState, params: Tree, epsilon: float) -> jax.Array:
    """Whether the params are much further from the average than the updates took them."""
    allowance = jnp.asarray(state.allowance)

    def squared_gap(param: jax.Array, mean: jax.Array) -> jax.Array:
        gap = jnp.abs(param - mean) - 2 * epsilon * jnp.abs(param)
        squares = jnp.where(jnp.isfinite(param) & (gap > 0), gap**2, 0)
        return like(squares.sum(tuple(range(allowance.ndim, param.ndim))), allowance)

    found = sum(jax.tree.leaves(jax.tree.map(squared_gap, params, state.average)))
    return found > _JUMP**2 * allowance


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


def _numpyro_params(state: Any, params: Tree) -> Tree | None:
    """NumPyro keeps `(step, (params, state))`, and hands its user the params transformed."""

    def is_numpyros(node: Any) -> bool:
        match node:
            case (step, (dict(held), _)) if type(node) is tuple and hasattr(step, "dtype"):
                return same_layout(held, params)
        return False

    nodes = filter(is_numpyros, jax.tree.leaves(state, is_leaf=is_numpyros))
    return next((node[1][0] for node in nodes), None)


def _if_unconstrained(averages: dict[Any, Any], held: Tree, params: Tree) -> dict[Any, Any]:
    matches = jax.tree.map(lambda a, b: jnp.array_equal(a, b, equal_nan=True), held, params)
    same = jnp.all(jnp.array(jax.tree.leaves(matches)))
    if not isinstance(same, jax.core.Tracer) and not same:
        raise ValueError(
            "These params are not the ones in this state: NumPyro trains unconstrained params and "
            "returns constrained ones. Use `svi.constrain_fn(eval_params(state, "
            "svi.optim.get_params(state.optim_state)))`."
        )
    # Nothing can be raised under `jit`, and a plausible number would be worse than none.
    return {path: jnp.where(same, leaf, jnp.nan) for path, leaf in averages.items()}
