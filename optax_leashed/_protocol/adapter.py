"""Makes a part an Optax transformation: it sees to dtypes, missing leaves and bad gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics import trees
from optax_leashed._numerics.blocks import LEAVES
from optax_leashed._numerics.devices import axis_names
from optax_leashed._numerics.rounding import refined, rounded
from optax_leashed._numerics.trees import Tree, finite_part, is_none, widen
from optax_leashed._protocol.feedback import Feedback, required_params
from optax_leashed._protocol.part import Part


class LearnerState(NamedTuple):
    """The outermost state of every transformation in this package."""

    skipped_steps: jax.Array
    inner: Any


class Learner(optax.GradientTransformationExtraArgs):
    """An Optax transformation that remembers its part, so that reductions can stack on it."""

    part: Part


def lined_up(grads: Tree, params: Tree | None, state: Any) -> tuple[Tree, Tree | None]:
    """Gradients and params with just the leaves that `init` saw. A missing gradient is 0."""
    if grads is None or not any(map(is_none, jax.tree.leaves(grads, is_none))):
        return grads, params

    def is_like_grads(node: Any) -> bool:
        return trees.same_layout(node, grads, is_none)

    seen = next(filter(is_like_grads, jax.tree.leaves(state, is_leaf=is_like_grads)), grads)

    def param_of(grad: Any, held: Any, param: Any) -> Any:
        if grad is None and held is None:
            return None
        # A counter or a raw key says nothing of the weights' size.
        return param if grad is not None or trees.is_inexact(param) else jnp.zeros_like(held)

    def grad_of(grad: Any, held: Any) -> Any:
        return jnp.zeros_like(held) if grad is None and held is not None else grad

    if params is not None:
        params = jax.tree.map(param_of, grads, seen, params, is_leaf=is_none)
    return jax.tree.map(grad_of, grads, seen, is_leaf=is_none), params


def _fine_step(part: Part, state: Any, feedback: Feedback) -> tuple[Tree, Any]:
    """Steps from the digits that half precision rounds away, if the state keeps them.

    For wider params the field stays an integer: with `None`, `optax.tree.map_params` would refuse
    one layout or the other.
    """
    if not hasattr(state, "fine_params") or getattr(state.fine_params, "dtype", None) == jnp.int32:
        return part.step(state, feedback)
    params, dtypes = finite_part(required_params(feedback)), feedback.param_dtypes
    fine = jax.tree.map(refined, params, state.fine_params, dtypes)
    updates, state = part.step(state, feedback.but(params=fine))
    fine = optax.tree.add(fine, updates)
    updates = optax.tree.sub(jax.tree.map(rounded, fine, dtypes), params)
    return updates, feedback.commit(state, fine_params=fine)


def foreign_state(state: Any) -> TypeError:
    return TypeError(
        f"`state` must come from this optimizer's `init`, on params like these. This "
        f"{type(state).__name__} is another optimizer's, or was made for another tree. Pass a "
        "checkpoint through `upgrade(saved, tx, params)`."
    )


def transformation(part: Part) -> Learner:
    def init(params: Tree) -> LearnerState:
        params = trees.numbers_only(trees.as_arrays(params))
        inner = part.init(widen(params))
        is_half = any(dtype.itemsize < 4 for dtype in jax.tree.leaves(trees.real_dtypes(params)))
        if is_half and hasattr(inner, "fine_params"):
            inner = inner._replace(fine_params=finite_part(widen(params)))
        return LearnerState(trees.counter(), inner)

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
            raise foreign_state(state)
        axes = axis_names(axis_name)
        given, params = lined_up(updates, params, state.inner)
        model, grads = given if params is None else params, widen(given)
        by_coordinate = part.blocks.granularity == "coordinate"
        norms = (LEAVES if by_coordinate else part.blocks).dual_norm(grads, axes, branches=True)
        are_finite = [jnp.isfinite(x).all() for x in jax.tree.leaves((norms, hint, next_hint))]
        feedback = Feedback(
            grads=grads,
            size=jax.tree.map(jnp.abs, grads) if by_coordinate else norms,
            blocks=part.blocks,
            leaf_norms=norms if by_coordinate else None,
            hint=hint,
            next_hint=next_hint,
            params=widen(params),
            param_dtypes=trees.real_dtypes(model),
            ground=None,
            is_skipped=~jnp.array(are_finite).all(),
            skipped_steps=state.skipped_steps,
            axes=axes,
            extra_args=extra_args,
        )
        try:
            increment, inner = _fine_step(part, state.inner, feedback)
        except (AttributeError, TypeError) as error:
            # To check every step would trace `init` each time.
            if trees.same_layout(jax.eval_shape(init, model), state):
                raise
            raise foreign_state(state) from error
        new = LearnerState(trees.count_if(feedback.is_skipped, state.skipped_steps), inner)
        return trees.narrow(trees.where_given(updates, increment), updates), new

    learner = Learner(init, update)
    learner.part = part
    return learner
