"""What a part is told in one round."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, Blocks
from optax_leashed._numerics.devices import Axes, rarely
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree


class Ground(NamedTuple):
    """Where the params really are. Something else may have frozen, clamped or moved them."""

    params: Tree
    average: Tree
    lead: jax.Array
    is_beyond: Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Feedback:
    """All that a part is told in one round. Every array is real, and float32 or wider.

    Attributes:
        grads: The gradient.
        size: At least the gradient's dual norm: one number for each of `blocks`.
        blocks: As in `Part`.
        leaf_norms: At least the l_2 norm of each leaf of the gradient, as a vector, or `None`.
        hint: A bound on `size`, or `None` if none was given or made.
        next_hint: The same for the next round. Keep both true if you lengthen the gradient.
        params: The params, or `None` if `update` was not given them. Hand them on unchanged.
            `constrain` takes them for its own point, so change points under it, not over it.
        param_dtypes: The float types that the params really have.
        ground: `None`, except under `online_to_batch`, which gives its iterate as `params`. It
            then has the real `params`; their `average`; the iterate's `lead` on the average, as a
            multiple of theirs; and `is_beyond`, true for each entry whose point is further out
            than its moving param can have gone.
        memory: `None`, or the `memory` that a part around this one was given.
        is_skipped: Whether this step will be undone, since the gradient is not finite.
        skipped_steps: How many earlier steps were.
        axes: The mesh axes across which the params are cut, under `shard_map` or `pmap`.
        extra_args: The other keywords of `update`.
    """

    grads: Tree
    size: Tree
    blocks: Blocks
    leaf_norms: jax.Array | None
    hint: Tree | None
    next_hint: Tree | None
    params: Tree | None
    param_dtypes: Tree
    ground: Ground | None
    memory: ArrayLike | None = None
    is_skipped: jax.Array
    skipped_steps: jax.Array
    axes: Axes
    extra_args: Mapping[str, Any]

    def but(self, **changes: Any) -> "Feedback":
        """A changed copy. Given `grads` and no `size`, it measures the new size."""
        if "grads" in changes:
            changes.setdefault("leaf_norms", None)
        new = dataclasses.replace(self, **changes)
        if "grads" in changes and "size" not in changes:
            return new.but(size=new.blocks.dual_norm(new.grads, new.axes))
        return new

    def dot(self, left: Tree, right: Tree) -> jax.Array:
        """The inner product of two trees like the params, over all leaves and devices."""
        return GLOBAL.inner(left, right, self.axes)

    def norm(self, tree: Tree) -> jax.Array:
        """The l_2 norm, likewise. It is right even where the squares leave the float range."""
        return GLOBAL.norm(tree, self.axes)

    def age(self, t: jax.Array) -> jax.Array:
        """The float `t`, stopped at `memory`. A rate of 1 / age, unlike 1 / t, never dies away."""
        return t if self.memory is None else jnp.minimum(t, like(self.memory, t))

    def rarely(self, condition: jax.Array, compute: Callable[[], Tree], usual: Tree) -> Tree:
        """`compute()` if `condition`, or else `usual`, for work that few steps need.

        Under `vmap` it is done only in a step where some seed needs it, and not, as by `lax.cond`,
        in every step.
        """
        return rarely(condition, compute, usual)

    def unless_skipped(self, new: Tree, old: Tree = None) -> Tree:
        """`new`, or on a skipped step `old`, or else zeros. See `commits` in `reduction`."""

        def choose(new: Any, old: Any) -> jax.Array:
            if jnp.shape(new) != jnp.shape(old):
                raise ValueError(
                    f"This step would turn state of shape {jnp.shape(old)} into {jnp.shape(new)}. "
                    "The gradients must have the shapes of the params that `init` was given."
                )
            if isinstance(old, jax.Array) and jnp.result_type(new) != old.dtype:
                new = jnp.asarray(new, old.dtype)
            return jnp.where(self.is_skipped, old, new)

        if old is None:
            return jax.tree.map(lambda leaf: jnp.where(self.is_skipped, 0, leaf), new)
        return jax.tree.map(choose, new, old)

    def commit(self, state: Any, **fields: Tree) -> Any:
        """The named tuple `state`, with these new values unless the step is skipped."""
        old = {name: getattr(state, name) for name in fields}
        return state._replace(**self.unless_skipped(fields, old))


def required_params(feedback: Feedback) -> Tree:
    if feedback.params is None:
        raise ValueError("This optimizer reads the params: call `update(grads, state, params)`.")
    return feedback.params


def first_given(*hints: Tree | None) -> Tree:
    return next(hint for hint in hints if hint is not None)
