"""What is read from a state: the point to evaluate, and the scalars that describe a run."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from optax_leashed._core import trees
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.devices import on_device, sharded_like
from optax_leashed._core.transformation import LearnerState, learner_states, only
from optax_leashed._core.trees import Tree, is_inexact, unwrapped
from optax_leashed._networks.cocob import CocobState
from optax_leashed._networks.tune_scale import TunedState
from optax_leashed._paper.averaging import AverageState
from optax_leashed._paper.guarantee import GuaranteeState
from optax_leashed._paper.leash import LeashState
from optax_leashed._paper.online_to_batch import BatchState
from optax_leashed._paper.remove_hints import HintState

# Eager code is slow on many leaves, so these are read under `jit`. Others may warn, or need values.
_JITTED = TunedState | CocobState


def _offers(node: Any, method: str) -> bool:
    return callable(getattr(type(node), method, None))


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
    is_pure = all(isinstance(each.inner, _JITTED) for each in states)
    averages = (_jitted_averages if is_pure else _averages)(states, trees.numbers_only(params))
    if jax.tree.leaves(averages) and (held := _numpyro_params(state, params)) is not None:
        averages = _if_unconstrained(averages, held, params)
    each = iter(averages)

    def result(leaf: Any) -> Any:
        average = next(each) if trees.is_number(leaf) else None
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
            flat, unravel = ravel_pytree(trees.widen(unwrapped(params)))
            mean = unravel(_mean(found, flat, epsilon))
        else:
            # A counter or a raw key has no average to be far from.
            weights = jax.tree.map_with_path(
                lambda path, param, own: param if is_inexact(leaves[path]) else own,
                trees.leaves_at(average, params, "params"),
                average,
            )
            mean = _mean(found, weights, epsilon)
        for path, leaf in jax.tree.leaves_with_path(mean):
            if path in averages:
                raise ValueError(
                    "Found several averages of one param. Pass one piece of the state."
                )
            averages[path] = trees.narrow(leaves[path], leaf) if is_inexact(leaves[path]) else None
    return [averages.get(path) for path in leaves]


_jitted_averages = jax.jit(_averages)


def _keeps_an_average(node: Any) -> bool:
    return _offers(node, "average_params")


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

    known = state.fits(params) if isinstance(state, AverageState) else True
    if isinstance(state, _JITTED | BatchState):
        known = state.window.fits(state.average_params(), params, epsilon)
    known = jax.tree.map(jnp.asarray, jax.tree.broadcast(known, params))
    return jax.tree.map(choose, known, sharded_like(state.average_params(), params), params)


def _numpyro_params(state: Any, params: Tree) -> Tree | None:
    """NumPyro keeps `(step, (params, state))`, and hands its user the params transformed."""

    def is_numpyros(node: Any) -> bool:
        match node:
            case (step, (dict(held), _)) if type(node) is tuple and hasattr(step, "dtype"):
                return trees.same_layout(held, params)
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


def diagnostics(state: Any) -> dict[str, jax.Array]:
    """Scalars that describe a run, for any logger. It works under `jit` and `vmap`.

    Each key is present if the optimizer has the part that it describes:

    | key | meaning |
    |---|---|
    | `step_size` | the rate learned, comparable with Adam's, before any schedule |
    | `limited_by_...` | for `leashed_cocob`, five flags: what sets the step size has a 1 |
    | `wealth` | the bettors' total, in units of their hints; for `leashed_cocob`, the largest |
    | `hint` | the bound assumed on the next gradient; the largest, if there are several |
    | `leash_radius` | how far the leash reaches; the largest, if there are several |
    | `leash_binds` | the share of leashes that are taut: 0 or 1 if there is one |
    | `base_share` | how much of its base's move `with_guarantee` plays; under 1, the rate is high |
    | `leashed_share` | Leashed's part of the distance; near 1, it has taken over from the base |
    | `distance` | the l_2 distance from the start; `tune_scale` does not keep it |
    | `truncated_steps` | steps in which a gradient was cut down |
    | `skipped_steps` | steps skipped for a NaN or an infinity |

    A state of your own adds keys through a method `diagnostics()`. Where two parts share a key,
    the outer one gives it, or else the first.

    Args:
        state: As in `eval_params`. It must hold one optimizer from this package.

    Examples:
        >>> run = ol.play(ol.leashed(), jnp.array([-1.0, jnp.nan, -5.0]))
        >>> report = ol.diagnostics(run.state)
        >>> print(report["hint"], report["skipped_steps"], report["truncated_steps"])
        5.0 1 1
    """
    outer = only(learner_states(state), "optax_leashed optimizers")
    return (_jitted_report if isinstance(outer.inner, _JITTED) else _report)(outer)


def _report(state: LearnerState) -> dict[str, jax.Array]:
    state = on_device(unwrapped(state))
    skips = [each.skipped_steps for each in trees.nested(state, LearnerState)]
    found = {"skipped_steps": optax.tree.sum(skips)}
    if _offers(state.inner, "point") and (point := state.inner.point()) is not None:
        found["distance"] = GLOBAL.norm(point)
    return found | _said(state)


def _said(tree: Tree) -> dict[str, jax.Array]:
    """What the states in `tree` say of themselves. An outer one overrules, as does an earlier."""

    def speaks(node: Any) -> bool:
        return isinstance(node, LearnerState) or _offers(node, "diagnostics")

    found, optimizers = dict[str, jax.Array](), list[dict[str, jax.Array]]()
    for state in filter(speaks, jax.tree.leaves(tree, is_leaf=speaks)):
        is_base_split = (
            isinstance(state, GuaranteeState) and trees.outermost(state, LearnerState)[1:]
        )
        said = _said(state.leashed if is_base_split else trees.children(state))
        if isinstance(state, LearnerState):
            rivals = [other for other in optimizers if other.keys() & said]
            only([said, *rivals], "optax_leashed optimizers")
            optimizers.append(said)
        elif isinstance(state, HintState | LeashState):  # an inner hint includes any `initial_hint`
            said |= state.diagnostics() | {name: said[name] for name in said.keys() & {"hint"}}
        else:
            said |= state.diagnostics()
        found = said | found
    return found


_jitted_report = jax.jit(_report)
