"""Keeps any learner inside a convex set, at the price of twice its regret."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import branch
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, counter, same_shapes
from optax_leashed._protocol import Bound, Facts, Feedback, as_part, reduction, required_params
from optax_leashed._protocol.bounds import UNKNOWN_REACH

Projection = Callable[[Tree], Tree]


class ConstrainState(NamedTuple):
    excess: Tree  # z - w: the point that the inner learner wants, less the one played
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.sub(self.inner.point(), self.excess)

    def rescaled(self, factor: jax.Array) -> "ConstrainState":
        return self

    def has_lapsed(self, played: Tree, feedback: Feedback) -> jax.Array:
        """It takes the params for its own point, so no part over it may move them."""
        if not same_shapes(self.point(), played):
            return jnp.array(True)
        return feedback.norm(optax.tree.sub(self.point(), played)) > 0


def _outward_normal(excess: Tree, played: Tree, feedback: Feedback) -> Tree:
    """0 inside the set, and where the excess is only the projection's rounding error."""
    resolution = max(
        (float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(played)), default=0.0
    )
    # Coordinates that the projection left alone add no error, however large they are.
    moved = jax.tree.map(lambda e, w: jnp.where(e != 0, w, 0), excess, played)
    distance = feedback.norm(excess)
    outside = distance > 4 * resolution * feedback.norm(moved)
    return GLOBAL.scale(jnp.where(outside, ratio(1, distance), 0), excess)


def _step_that_lands(params: Tree, target: Tree, project: Projection) -> Tree:
    """`target - params`, one float further in wherever adding it back would round outside."""
    step = optax.tree.sub(target, params)
    landed = optax.tree.add(params, step)

    def nudge(leaf: jax.Array, inward: jax.Array) -> jax.Array:
        # `nextafter` has no derivative, and the nudge should have none.
        fixed, inward = jax.lax.stop_gradient((leaf, inward))
        further = jnp.nextafter(fixed, jnp.copysign(jnp.inf, inward))
        return jnp.where(inward == 0, leaf, further + (leaf - fixed))

    return jax.tree.map(nudge, step, optax.tree.sub(project(landed), landed))


def checked_projection(projection: Projection) -> Projection:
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

    return project


def constrained_step(
    state: ConstrainState,
    feedback: Feedback,
    project: Projection,
    inner_step: Callable[[Any, Feedback], tuple[Tree, Any]],
) -> tuple[Tree, ConstrainState]:
    params = required_params(feedback)
    played = branch(state.steps == 0, lambda: project(params), lambda: params)
    normal = _outward_normal(state.excess, played, feedback)
    grads = optax.tree.add(feedback.grads, GLOBAL.scale(feedback.size, normal))
    increment, inner = inner_step(state.inner, feedback.but(grads=optax.tree.scale(0.5, grads)))
    wanted = optax.tree.add(played, optax.tree.add(state.excess, increment))
    target = project(wanted)
    excess, steps = optax.tree.sub(wanted, target), optax.safe_increment(state.steps)
    new = feedback.commit(state, excess=excess, steps=steps)._replace(inner=inner)
    return feedback.unless_skipped(_step_that_lands(params, target, project)), new


def _theorem(facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
    """<g, w - u> is at most twice <inner's gradient, z - u>, for any u in the set."""
    # Until the first gradient, z is the start and n is 0.
    first = facts.first_hint if inner.needs_hints else facts.first_hint / 2
    return 2 * inner(facts.but(first_hint=first, reach=UNKNOWN_REACH), r, unbroken=True)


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
        >>> target = jnp.array([2.0, -2.0])
        >>> run = ol.play(tx, lambda t, w: w - target, start=jnp.ones(2), steps=2000)
        >>> print(run.iterates.min(), run.iterates[-1].round(1))
        0.0 [2. 0.]
    """
    part, project = as_part(inner), checked_projection(projection)

    def init(params: Tree) -> ConstrainState:
        return ConstrainState(optax.tree.zeros_like(params), counter(), part.init(params))

    def step(state: ConstrainState, feedback: Feedback) -> tuple[Tree, ConstrainState]:
        return constrained_step(state, feedback, project, part.step)

    gap = "a `constrain` inside another takes the outer one's points for its own"
    bound = gap if part.traits.get("constrained") else _theorem
    traits = {"constrained": True}
    return reduction(
        "constrain", part, init, step, bound=bound, blocks="global", traits=traits, commits=True
    )
