"""What a part is told in one round."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from optax_leashed._numerics.blocks import GLOBAL, LEAVES, Blocks
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Feedback:
    """All that a part is told in one round. Every array is real, and float32 or wider.

    Attributes:
        grads: The gradient.
        size: At least the gradient's dual norm: one number a block, as in `Part`.
        hint: A bound on `size`, or `None` if none was given or made.
        next_hint: The same for the next round. Keep both true if you lengthen the gradient.
        params: The params, or `None` if `update` was not given them. Hand them on unchanged.
            `constrain` takes them for its own point, so change points under it, not over it.
        param_dtypes: The float types that the params really have.
        skipped_steps: How many steps have been skipped.
        axes: The mesh axes across which the params are cut, under `shard_map` or `pmap`.
        extra_args: The other keywords of `update`.
    """

    grads: Tree
    size: Tree
    hint: Tree | None
    next_hint: Tree | None
    params: Tree | None
    param_dtypes: Tree
    skipped_steps: jax.Array
    axes: Axes
    extra_args: Mapping[str, Any]
    _blocks: Blocks  # those of `size`
    # A branch would need a copy of gradients that a part has changed. This goes by the originals.
    _leaf_norms: Callable[[], jax.Array] | None
    _outer_params: Tree | None = None  # under `online_to_batch`: the real params
    _average: Tree | None = None  # their average
    _extent: jax.Array | None = None  # and the largest entry that they had at first
    _scale: Tree = None  # about the largest gradient's norm, where a part knows it
    _entries: Tree = None  # likewise, how many entries there are in leaves with a gradient

    def but(self, **changes: Any) -> "Feedback":
        """A changed copy. Given `grads` and no `size`, it measures the new size."""
        if "grads" in changes:
            changes = {"_leaf_norms": None} | changes
        new = dataclasses.replace(self, **changes)
        if "grads" in changes and "size" not in changes:
            return new.but(size=new._blocks.dual_norm(new.grads, new.axes))
        return new

    def dot(self, left: Tree, right: Tree) -> jax.Array:
        """The inner product of two trees like the params, over all leaves and devices."""
        return GLOBAL.inner(left, right, self.axes)

    def norm(self, tree: Tree) -> jax.Array:
        """The l_2 norm, likewise. It is right even where the squares leave the float range."""
        return GLOBAL.norm(tree, self.axes)


def leaf_norms(feedback: Feedback) -> jax.Array:
    known = feedback._leaf_norms
    return known() if known else LEAVES.norm(feedback.grads, feedback.axes)


def required_params(feedback: Feedback, name: str) -> Tree:
    if feedback.params is None:
        raise ValueError(f"`{name}` reads the params: call `update(grads, state, params)`.")
    return feedback.params
