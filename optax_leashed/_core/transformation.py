"""Makes a rule an Optax transformation: it sees to dtypes, missing leaves and bad gradients."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core import devices, trees
from optax_leashed._core.arrays import like
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.trees import Tree


class LearnerState(NamedTuple):
    """The outermost state of every transformation in this package."""

    skipped_steps: jax.Array
    inner: Any


class Transformation(optax.GradientTransformationExtraArgs):
    """An Optax transformation that remembers what it was made from."""

    name: str
    source: Any  # a `Part` for a reduction to stack on, a `Direction` to tune, or a proof's options
    track_average: Any = None  # set by `track_regret`, for an `online_to_batch` around it


class Round(NamedTuple):
    """One call to `update`."""

    grads: Tree
    norm: jax.Array  # l_1 by default, which unlike a sum of squares stays in the float range
    is_skipped: jax.Array
    skipped_steps: jax.Array  # before this one
    params: Tree | None
    dtypes: Tree  # those that the params really have; the arrays here are float32 or wider
    axes: devices.Axes
    extra_args: Mapping[str, Any]
    memory: ArrayLike | None = None

    def age(self, t: jax.Array) -> jax.Array:
        """`t`, stopped at `memory`."""
        return t if self.memory is None else jnp.minimum(t, like(self.memory, t))

    def masked(self) -> "Round":
        """With no gradient if it is skipped. The rule must then have rates of 0."""
        # CPUs flush subnormals. GPUs keep them, and their reciprocals would overflow.
        is_none = self.is_skipped | (self.norm < jnp.finfo(self.norm.dtype).tiny)
        grads = jax.tree.map(lambda grad: jnp.where(self.is_skipped, 0, grad), self.grads)
        return self._replace(grads=grads, norm=jnp.where(is_none, 0, self.norm))


def required(params: Tree | None) -> Tree:
    if params is None:
        raise ValueError("This optimizer reads the params: call `update(grads, state, params)`.")
    return params


def learner_states(state: Tree) -> list[LearnerState]:
    if not (found := trees.outermost(state, LearnerState)):
        raise ValueError(
            f"Found no optax_leashed state in this {type(state).__name__}. Pass the optimizer's "
            "state; if it comes from a checkpoint, pass it through `upgrade` first."
        )
    return found


def only(found: list[Any], what: str) -> Any:
    if len(found) > 1:
        raise ValueError(
            f"Found {len(found)} {what} in this state. Pass the piece that holds the one you "
            "want: `state[i]` for a chain, `state.inner_states[label]` for a partition."
        )
    return found[0]


def _is_none(node: Any) -> bool:
    return node is None


def _lined_up(grads: Tree, params: Tree | None, state: Any) -> tuple[Tree, Tree | None]:
    """Gradients and params with just the leaves that `init` saw. A missing gradient is 0."""
    if grads is None or not any(map(_is_none, jax.tree.leaves(grads, _is_none))):
        return grads, params
    seen = _first(state, lambda node: trees.same_layout(node, grads, _is_none), grads)

    def param_of(grad: Any, held: Any, param: Any) -> Any:
        if grad is None and held is None:
            return None
        # A counter or a raw key says nothing of the weights' size.
        return param if grad is not None or trees.is_inexact(param) else jnp.zeros_like(held)

    def grad_of(grad: Any, held: Any) -> Any:
        return jnp.zeros_like(held) if grad is None and held is not None else grad

    if params is not None:
        params = jax.tree.map(param_of, grads, seen, params, is_leaf=_is_none)
    return jax.tree.map(grad_of, grads, seen, is_leaf=_is_none), params


def _first(state: Any, fits: Callable[[Any], bool], default: Tree) -> Tree:
    return next(filter(fits, jax.tree.leaves(state, is_leaf=fits)), default)


def _kinds(state: Any) -> set[type]:
    return {type(x) for x in (state.inner, *trees.children(state.inner)) if isinstance(x, tuple)}


def _as_array(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


def _misfit(state: Any) -> TypeError:
    return TypeError(
        f"`state` must come from this optimizer's `init`, on params like these. This "
        f"{type(state).__name__} is another optimizer's, or was made for another tree. Pass a "
        "checkpoint through `upgrade(saved, tx, params)`."
    )


def transformation(
    name: str,
    init: Callable[[Tree], Any],
    step: Callable[[Any, Round], tuple[Tree, Any]],
    source: Any = None,
    norm_of: Callable[[Tree, devices.Axes], jax.Array] | None = None,
) -> Transformation:
    def init_all(params: Tree) -> LearnerState:
        params = jax.tree.map(_as_array, trees.numbers_only(params))
        return devices.on_mesh(LearnerState(trees.counter(), init(params)))

    def update(
        updates: Tree, state: Any, params: Tree = None, *, axis_name: Any = (), **extra_args: Any
    ) -> tuple[Tree, LearnerState]:
        if not isinstance(state, LearnerState):
            raise _misfit(state)
        given, params = _lined_up(updates, params, state.inner)
        model = given if params is None else params
        grads, axes = trees.widen(given), devices.axis_names(axis_name)
        norm = norm_of(grads, axes) if norm_of else GLOBAL.sum(jax.tree.map(jnp.abs, grads), axes)
        checked = jax.tree.leaves((norm, extra_args.get("hint"), extra_args.get("next_hint")))
        is_skipped = ~jnp.array([jnp.isfinite(x).all() for x in checked]).all()
        # The work is done where the state is, which may be cut while the params are whole.
        home = _first(state.inner, lambda node: trees.same_shapes(node, grads), grads)
        g = devices.sharded_like(grads, home)
        y = None if params is None else devices.sharded_like(trees.widen(params), home)
        dtypes = trees.real_dtypes(model)
        now = Round(g, norm, is_skipped, state.skipped_steps, y, dtypes, axes, extra_args)
        try:
            steps, inner = step(state.inner, now)
        except (AttributeError, TypeError, ValueError) as error:
            # To check every step would trace `init` each time.
            if _kinds(jax.eval_shape(init_all, model)) == _kinds(state):
                raise
            raise _misfit(state) from error
        steps = devices.sharded_like(steps, grads)
        steps = jax.tree.map(trees.narrow, updates, steps, is_leaf=_is_none)
        return steps, LearnerState(trees.count_if(is_skipped, state.skipped_steps), inner)

    tx = Transformation(init_all, update)
    tx.name, tx.source = name, source
    return tx
