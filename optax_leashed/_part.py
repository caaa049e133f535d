"""What every learner and reduction is inside, and how it becomes an Optax transformation."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, Blocks
from optax_leashed._numerics.compiler import in_place, or_zeros, skipping_unless
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.leaves import lined_up, numbers_only, only_where
from optax_leashed._numerics.trees import Tree, counter, narrow, real_dtypes, widen


@dataclasses.dataclass(frozen=True)
class Feedback:
    """All that a part is told in one round. A reduction hands on a changed copy."""

    grads: Tree
    size: Tree  # the gradient's dual norm (or a bound on it), one number a block
    params: Tree | None
    param_dtypes: Tree  # before widening; with no params, the gradients' own
    skipped_steps: jax.Array  # before this one
    axes: Axes
    extra_args: Mapping[str, Any]
    hint: Tree | None = None  # h_t
    next_hint: Tree | None = None  # h_{t+1}
    excess: Tree | None = None  # from `constrain`: the proposed point less the played one

    def but(self, **changes: Any) -> "Feedback":
        return dataclasses.replace(self, **changes)

    def require_params(self, name: str) -> Tree:
        if self.params is None:
            raise ValueError(f"`{name}` reads the params: call `update(grads, state, params)`.")
        return self.params


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    """A learner. `step` returns the increment w_{t+1} - w_t and the new state.

    Where `has_point` is set, `state.point()` gives w_t, measured from where the params began.
    `terms` holds the constants that a regret bound needs.

    It is a pytree because Optimistix flattens what an optimizer's closures hold, and hashes the
    leaves that are not arrays.
    """

    name: str
    init: Callable[[Tree], Any]
    step: Callable[[Any, Feedback], tuple[Tree, Any]]
    blocks: Blocks = GLOBAL
    needs_hints: bool = False
    has_point: bool = True
    terms: Mapping[str, ArrayLike] = dataclasses.field(default_factory=dict)
    # Given the new state and the params' dtypes, which `init` sees only widened.
    fit_to_dtypes: Callable[[Any, Tree], Any] | None = None


class LearnerState(NamedTuple):
    """The outermost state of every transformation in this package."""

    skipped_steps: jax.Array
    inner: Any


class Learner(optax.GradientTransformationExtraArgs):
    """An Optax transformation that remembers its part, so that reductions can stack on it."""

    part: Part


def _all_finite(tree: Tree) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def transformation(part: Part) -> optax.GradientTransformationExtraArgs:
    """Adds what only the outermost part needs: dtypes, and skipping a non-finite gradient."""

    def init(params: Tree) -> LearnerState:
        params = numbers_only(params)
        inner = part.init(widen(params))
        if part.fit_to_dtypes is not None:
            inner = part.fit_to_dtypes(inner, real_dtypes(params))
        return LearnerState(counter(), inner)

    def update(
        updates: Tree,
        state: Any,
        params: Tree | None = None,
        *,
        hint: Tree | None = None,
        next_hint: Tree | None = None,
        axis_name: Any = (),
        **extra_args: Any,
    ) -> tuple[Tree, LearnerState]:
        if not isinstance(state, LearnerState):
            raise TypeError(
                f"`state` must come from this optimizer's `init`, got a {type(state).__name__}. "
                "Pass a checkpoint through `upgrade(saved, tx, params)`."
            )
        if part.needs_hints and next_hint is None:
            raise ValueError(
                f"`{part.name}` needs hints. Wrap it in `leash(...)` or `remove_hints(...)`, or "
                "pass `next_hint=`, a bound on the next gradient, to `update`."
            )
        names = axis_name if isinstance(axis_name, tuple | list) else (axis_name,)
        axes = tuple(name for name in names if name is not None)
        grads, params = lined_up(updates, params, state.inner)
        dtypes = real_dtypes(grads if params is None else params)
        grads = widen(grads)
        size = part.blocks.dual_norm(grads, axes)
        by_coordinate = part.blocks.granularity == "coordinate"
        witness = GLOBAL.sum(grads, axes) if by_coordinate else size
        finite = _all_finite((witness, hint, next_hint))
        feedback = Feedback(
            grads,
            size,
            widen(params),
            dtypes,
            state.skipped_steps,
            axes,
            extra_args,
            hint,
            next_hint,
        )
        with skipping_unless(finite):
            increment, inner = part.step(state.inner, feedback)
            increment, inner = or_zeros(increment), in_place(inner, state.inner)
        new = LearnerState(count_if(~finite, state.skipped_steps), inner)
        return narrow(only_where(updates, increment), updates), new

    learner = Learner(init, update)
    learner.part = part
    return learner


def count_if(condition: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.where(condition, optax.safe_increment(count), count)
