"""Makes a rule an Optax transformation: it sees to dtypes, missing leaves and bad gradients."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics import trees
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import Axes, axis_names, on_mesh, sharded_like
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol.adapter import LearnerState, foreign_state, lined_up


class Round(NamedTuple):
    """What a rule is given. A skipped step has no gradient, and must have rates of 0."""

    grads: Tree
    norm: jax.Array  # their l_1 norm, which unlike a sum of squares stays in the float range
    is_skipped: jax.Array
    skipped_steps: jax.Array  # before this one
    params: Tree | None
    dtypes: Tree  # those that the params really have; the arrays here are float32 or wider
    axes: Axes
    extra_args: Mapping[str, Any]
    memory: ArrayLike | None = None

    def age(self, t: jax.Array) -> jax.Array:
        """`t`, stopped at `memory`."""
        return t if self.memory is None else jnp.minimum(t, like(self.memory, t))

    def required_params(self) -> Tree:
        if self.params is None:
            raise ValueError(
                "This optimizer reads the params: call `update(grads, state, params)`."
            )
        return self.params


class Rule(optax.GradientTransformationExtraArgs):
    described: tuple[str, Mapping[str, Any]]  # its name and traits, for a reduction around it
    proof: Any  # None for a heuristic
    direction: Any = None  # what `tune_scale` uses, if it is given this as its base


def _kinds(state: LearnerState) -> tuple[type, type]:
    return type(state.inner), type(getattr(state.inner, "base", None))


def transformation(
    name: str,
    init: Callable[[Tree], Any],
    step: Callable[[Any, Round], tuple[Tree, Any]],
    proof: Any = None,
    **traits: Any,
) -> Rule:
    def init_all(params: Tree) -> LearnerState:
        params = trees.numbers_only(trees.as_arrays(params))
        return on_mesh(LearnerState(trees.counter(), init(params)))

    def update(
        updates: Tree,
        state: Any,
        params: Tree | None = None,
        *,
        axis_name: Any = (),
        **extra_args: Any,
    ) -> tuple[Tree, LearnerState]:
        if not isinstance(state, LearnerState):
            raise foreign_state(state)
        given, params = lined_up(updates, params, state.inner)
        model = given if params is None else params
        grads, axes = trees.widen(given), axis_names(axis_name)
        norm = GLOBAL.sum(jax.tree.map(jnp.abs, grads), axes)
        is_skipped = ~jnp.isfinite(norm)
        now = Round(
            grads=jax.tree.map(lambda grad: jnp.where(is_skipped, 0, grad), grads),
            # CPUs flush subnormals. GPUs keep them, and their reciprocals would overflow.
            norm=jnp.where(is_skipped | (norm < jnp.finfo(norm.dtype).tiny), 0, norm),
            is_skipped=is_skipped,
            skipped_steps=state.skipped_steps,
            params=trees.widen(params),
            dtypes=trees.real_dtypes(model),
            axes=axes,
            extra_args=extra_args,
        )
        try:
            steps, inner = step(state.inner, now)
        except (AttributeError, TypeError, ValueError) as error:
            # To check every step would trace `init` each time.
            if _kinds(jax.eval_shape(init_all, model)) == _kinds(state):
                raise
            raise foreign_state(state) from error
        state = LearnerState(trees.count_if(is_skipped, state.skipped_steps), inner)
        steps = trees.where_given(updates, sharded_like(steps, grads))
        return trees.narrow(steps, updates), state

    tx = Rule(init_all, update)
    tx.described, tx.proof = (name, traits), proof
    return tx
