"""Keeps any learner inside a convex set, at the price of twice its regret."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import branch
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, counter
from optax_leashed._part import Feedback, Part, transformation


class ConstrainState(NamedTuple):
    excess: Tree  # z - w: the point that the inner learner wants, less the one played
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.sub(self.inner.point(), self.excess)


def _outward_normal(excess: Tree, played: Tree, feedback: Feedback) -> Tree:
    """0 inside the set, and where the excess is only the projection's rounding error."""
    resolution = max(
        (float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(played)), default=0.0
    )
    # Coordinates that the projection left alone add no error, however large they are.
    moved = jax.tree.map(lambda e, w: jnp.where(e != 0, w, 0), excess, played)
    distance = GLOBAL.norm(excess, feedback.axes)
    outside = distance > 4 * resolution * GLOBAL.norm(moved, feedback.axes)
    return GLOBAL.scale(jnp.where(outside, ratio(1, distance), 0), excess)


def _step_that_lands(params: Tree, target: Tree, project: Callable[[Tree], Tree]) -> Tree:
    """`target - params`, one float further in wherever adding it back would round outside."""
    step = optax.tree.sub(target, params)
    landed = optax.tree.add(params, step)

    def nudge(leaf: jax.Array, inward: jax.Array) -> jax.Array:
        # `nextafter` has no derivative, and the nudge should have none.
        fixed, inward = jax.lax.stop_gradient((leaf, inward))
        further = jnp.nextafter(fixed, jnp.copysign(jnp.inf, inward))
        return jnp.where(inward == 0, leaf, further + (leaf - fixed))

    return jax.tree.map(nudge, step, optax.tree.sub(project(landed), landed))


def constrain(
    inner: optax.GradientTransformation, projection: Callable[[Tree], Tree]
) -> optax.GradientTransformationExtraArgs:
    """Plays the projection of what `inner` wants, and steers `inner` back towards the set.

    With z the point that `inner` wants, and n the unit vector from w to z (0 inside the set):

        play w = projection(z)
        inner gets (g + |g| n) / 2

    `update` needs the params, and must come last in a chain for them to stay feasible. The
    first update takes an infeasible start to its projection; project it yourself if you keep
    an average, which would include it. In float32 and wider, a box holds exactly, and other
    sets to the rounding of their projections.

    Args:
        inner: The learner. The result needs hints if it does.
        projection: The Euclidean projection onto a closed convex set, from a tree like the
            params to another, such as those in `optax.projections`.

    Examples:
        >>> tx = ol.constrain(ol.leashed(), optax.projections.projection_non_negative)
        >>> target = jnp.array([2.0, -2.0])
        >>> run = ol.play(tx, lambda t, w: w - target, start=jnp.ones(2), steps=2000)
        >>> print(run.iterates.min(), run.iterates[-1].round(1))
        0.0 [2. 0.]
    """
    part = as_part(inner, "inner")
    if not callable(projection):
        raise TypeError(f"`projection` must be a function of the params, got {projection!r}.")

    def project(tree: Tree) -> Tree:
        if not jax.tree.leaves(tree):
            return tree
        projected = projection(tree)
        shapes, expected = (jax.tree.map(jnp.shape, t) for t in (projected, tree))
        if shapes != expected:
            raise ValueError(f"`projection` must keep the shapes {expected}, but gave {shapes}.")
        return optax.tree.cast_like(projected, tree)

    def init(params: Tree) -> ConstrainState:
        return ConstrainState(optax.tree.zeros_like(params), counter(), part.init(params))

    def step(state: ConstrainState, feedback: Feedback) -> tuple[Tree, ConstrainState]:
        params = feedback.require_params("constrain")
        played = branch(state.steps == 0, lambda: project(params), lambda: params)
        normal = _outward_normal(state.excess, played, feedback)
        grads = optax.tree.add(feedback.grads, GLOBAL.scale(feedback.size, normal))
        grads = optax.tree.scale(0.5, grads)
        size = part.blocks.dual_norm(grads, feedback.axes)
        increment, inner_state = part.step(
            state.inner, feedback.but(grads=grads, size=size, excess=state.excess)
        )
        wanted = optax.tree.add(played, optax.tree.add(state.excess, increment))
        target = project(wanted)
        excess = optax.tree.sub(wanted, target)
        new = ConstrainState(excess, optax.safe_increment(state.steps), inner_state)
        return _step_that_lands(params, target, project), new

    terms = {**part.terms, "constrained": 1.0}
    # The proof needs the inner learner and the projection to share the global l_2 norm.
    euclidean = part.blocks.granularity == "global" and part.blocks.p is None
    name = f"constrain({part.name}{'' if euclidean else ' in another norm'})"
    return transformation(Part(name, init, step, GLOBAL, part.needs_hints, terms=terms))
