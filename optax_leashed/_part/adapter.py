"""Makes a part an Optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import in_place, or_zeros, skipping_unless
from optax_leashed._numerics.leaves import lined_up, numbers_only, only_where
from optax_leashed._numerics.trees import Tree, count_if, counter, narrow, real_dtypes, widen
from optax_leashed._part.feedback import Feedback
from optax_leashed._part.part import Part


class LearnerState(NamedTuple):
    """The outermost state of every transformation in this package."""

    skipped_steps: jax.Array
    inner: Any


class Learner(optax.GradientTransformationExtraArgs):
    """An Optax transformation that remembers its part, so that reductions can stack on it."""

    part: Part


def _all_finite(tree: Tree) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def transformation(part: Part) -> Learner:
    """Adds what only the outermost part needs: dtypes, and skipping a non-finite gradient."""

    def init(params: Tree) -> LearnerState:
        params = numbers_only(params)
        inner = part.init(widen(params))
        if part._traits.fit_to_dtypes is not None:
            inner = part._traits.fit_to_dtypes(inner, real_dtypes(params))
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
        names = axis_name if isinstance(axis_name, tuple | list) else (axis_name,)
        axes = tuple(name for name in names if name is not None)
        grads, params = lined_up(updates, params, state.inner)
        dtypes = real_dtypes(grads if params is None else params)
        grads, params = widen(grads), widen(params)
        size = part.blocks.dual_norm(grads, axes)
        by_coordinate = part.blocks.granularity == "coordinate"
        witness = GLOBAL.sum(grads, axes) if by_coordinate else size
        finite = _all_finite((witness, hint, next_hint))
        feedback = Feedback(
            grads=grads,
            size=size,
            hint=hint,
            next_hint=next_hint,
            params=params,
            param_dtypes=dtypes,
            skipped_steps=state.skipped_steps,
            axes=axes,
            extra_args=extra_args,
            _blocks=part.blocks,
            _leaf_norms=None,
        )
        with skipping_unless(finite):
            increment, inner = part.step(state.inner, feedback)
            increment, inner = or_zeros(increment), in_place(inner, state.inner)
        if (if_skipped := part._traits.if_skipped) is not None:
            increment = optax.tree.where(finite, increment, if_skipped(inner, feedback))
        new = LearnerState(count_if(~finite, state.skipped_steps), inner)
        return narrow(only_where(updates, increment), updates), new

    learner = Learner(init, update)
    learner.part = part
    return learner
