"""Section 4: keeps any learner inside a convex set, at the price of twice its regret."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core import trees
from optax_leashed._core.arrays import ratio
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.devices import branch
from optax_leashed._core.foreign import as_part
from optax_leashed._core.protocol import Bound, Facts, Feedback, holds, reduction
from optax_leashed._core.transformation import required
from optax_leashed._core.trees import Tree

Projection = Callable[[Tree], Tree]


class ConstrainState(NamedTuple):
    excess: Tree  # z - w: the point that the inner learner wants, less the one played
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.sub(self.inner.point(), self.excess)


def checked_projection(projection: Projection) -> Projection:
    if not callable(projection):
        raise TypeError(f"`projection` must be a function of the params, got {projection!r}.")

    def project(tree: Tree) -> Tree:
        projected = projection(tree) if jax.tree.leaves(tree) else tree
        shapes, expected = (jax.tree.map(jnp.shape, t) for t in (projected, tree))
        if shapes != expected:
            raise ValueError(f"`projection` must keep the shapes {expected}, but gave {shapes}.")
        return optax.tree.cast_like(projected, tree)

    return project


def _outward_normal(excess: Tree, played: Tree, feedback: Feedback) -> Tree:
    """0 inside the set, and where the excess is only the projection's rounding error."""
    eps = max((float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(played)), default=0.0)
    # Coordinates that the projection left alone add no error, however large they are.
    moved = jax.tree.map(lambda e, w: jnp.where(e != 0, w, 0), excess, played)
    distance = feedback.norm(excess)
    is_outside = distance > 4 * eps * feedback.norm(moved)
    return GLOBAL.scale(jnp.where(is_outside, ratio(1, distance), 0), excess)


def _nudged(step: jax.Array, inward: jax.Array) -> jax.Array:
    """One float further in. `nextafter` has no derivative, and the nudge should have none."""
    fixed, inward = jax.lax.stop_gradient((step, inward))
    further = jnp.nextafter(fixed, jnp.copysign(jnp.inf, inward))
    return jnp.where(inward == 0, step, further + (step - fixed))


def constrained_step(
    project: Projection, inner_step: Callable[..., Any], state: ConstrainState, feedback: Feedback
) -> tuple[Tree, ConstrainState]:
    params = required(feedback.params)
    played = branch(state.steps == 0, lambda: project(params), lambda: params)
    normal = _outward_normal(state.excess, played, feedback)
    grads = optax.tree.add(feedback.grads, GLOBAL.scale(feedback.size, normal))
    increment, inner = inner_step(state.inner, feedback.but(grads=optax.tree.scale(0.5, grads)))
    wanted = optax.tree.add(played, optax.tree.add(state.excess, increment))
    step = optax.tree.sub(target := project(wanted), params)
    reached = optax.tree.add(params, step)  # which may have been rounded out of the set
    step = jax.tree.map(_nudged, step, optax.tree.sub(project(reached), reached))
    excess = optax.tree.sub(wanted, target)
    return step, ConstrainState(excess, optax.safe_increment(state.steps), inner)


def _theorem(facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
    """<g, w - u> is at most twice <inner's gradient, z - u>, for any u in the set."""
    # Until the first gradient, z is the start and n is 0.
    first = facts.first_hint if inner.needs_hints else facts.first_hint / 2
    return 2 * inner(facts.but(first_hint=first, reach=jnp.inf), r)


def constrain(
    inner: optax.GradientTransformation, projection: Projection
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
        >>> print(ol.play(tx, jnp.ones(100), start=1.0).iterates.min())
        0.0
    """
    part = as_part(inner)
    step = partial(constrained_step, checked_projection(projection), part.step)

    def init(params: Tree) -> ConstrainState:
        return ConstrainState(optax.tree.zeros_like(params), trees.counter(), part.init(params))

    gap = "a `constrain` inside another takes the outer one's points for its own"
    bound = gap if holds(part, "constrain", "centred_betting") else _theorem
    flags: Any = {"granularity": "global", "takes_discount": True}
    return reduction("constrain", part, init, step, bound=bound, **flags)
