"""Follows a run, so that its regret can be set beside its bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._guarantee.record import (
    Recipe,
    Terms,
    own_proof,
    proven_part,
    recipe_of,
    stored_terms,
)
from optax_leashed._guarantee.witness import hints_and_reach
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import faded, ratio
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._protocol import Feedback, reduction, unchanged
from optax_leashed._protocol.states import offers


class Ledger(NamedTuple):
    """One number a block in each field. A `_carry` is the low half of a compensated sum."""

    loss: Tree  # the sum of <g, w>
    loss_carry: Tree
    first_hint: Tree  # the least, if hints come from several places
    hint: Tree  # H
    norms: Tree  # the sum of |g| / H
    norms_carry: Tree
    squares: Tree  # the sum of (|g| / H)**2
    squares_carry: Tree
    reach: Tree  # the longest leash, or else the largest |w|; infinite if the proof is void


class Scatter(NamedTuple):
    """The points played, each weighted by its gradient's squared norm."""

    mean: Tree
    variance: jax.Array


class TrackedState(NamedTuple):
    terms: Terms  # the optimizer's hyperparameters
    steps: jax.Array
    ledger: Ledger
    gradient_sum: Sum
    scatter: Scatter | None  # only for the centred learner
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def rescaled(self, factor: jax.Array) -> "TrackedState":
        old = self.ledger
        loss, carry, total = GLOBAL.scale(factor, (old.loss, old.loss_carry, self.gradient_sum))
        first_hint, hint = faded((old.first_hint, old.hint), factor)
        ledger = old._replace(loss=loss, loss_carry=carry, first_hint=first_hint, hint=hint)
        return self._replace(ledger=ledger, gradient_sum=total)


@leafwise
def _recorded(*leaves: jax.Array) -> Ledger:
    loss, size, first_hint, hint, reach, *fields = leaves
    old = Ledger(*fields)
    hint = jnp.maximum(old.hint, jnp.maximum(hint, size))
    return Ledger(
        *Sum(old.loss, old.loss_carry).plus(loss),
        first_hint,
        hint,
        *Sum(old.norms, old.norms_carry).rising(size, old.hint, hint),
        *Sum(old.squares, old.squares_carry).rising(size, old.hint, hint, 2),
        jnp.maximum(old.reach, reach),
    )


@leafwise
def _added(value: jax.Array, carry: jax.Array, grad: jax.Array) -> Sum:
    return Sum(value, carry).plus(grad)


def _for_tracking(state: Any) -> Any:
    def asks(node: Any) -> bool:
        return offers(node, "when_tracked")

    return jax.tree.map(
        lambda node: node.when_tracked() if asks(node) else node, state, is_leaf=asks
    )


def _scattered(scatter: Scatter, point: Tree, ledger: Ledger, feedback: Feedback) -> Scatter:
    """Welford's update of a weighted mean and variance."""
    share = ratio(ratio(feedback.size, ledger.hint) ** 2, ledger.squares)
    gap = optax.tree.sub(point, scatter.mean)
    variance = (1 - share) * (scatter.variance + share * feedback.dot(gap, gap))
    return Scatter(optax.tree.add(scatter.mean, GLOBAL.scale(share, gap)), variance)


def track_regret(tx: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Records what `certificate` needs. The updates are those of `tx`.

    It keeps the sum of the gradients, in two arrays the size of the params, and a few numbers
    for each block. A hyperparameter that changes during the run, or a gradient beyond its hint,
    voids the proof: the bound is then infinite. Around `online_to_batch`, it follows the learner
    inside, whose weighted regret is what bounds the average's loss.

    Args:
        tx: A stack whose parts all have proofs. Any other raises a `ValueError` that says why.

    Examples:
        >>> ol.track_regret(ol.leashed_adam())
        Traceback (most recent call last):
        ValueError: No regret bound is known for `tune_scale`: `tune_scale` is a heuristic.
    """
    if proof := own_proof(tx):
        return proof.tracked()
    part, bound = proven_part(tx)
    if part._tracked is not None:
        return part._tracked(track_regret)
    if part.traits.get("lacks_point"):
        raise ValueError(f"`{part.name}` does not play its params: track the part inside it.")
    blocks, recipe = part.blocks, Recipe.of(part, bound)

    def init(params: Tree) -> TrackedState:
        scatter = Scatter(optax.tree.zeros_like(params), GLOBAL.zeros(params))
        state = TrackedState(
            terms=stored_terms(part, bound, widest_dtype(params)),
            steps=counter(),
            ledger=Ledger(*(blocks.zeros(params) for _ in Ledger._fields)),
            gradient_sum=Sum(optax.tree.zeros_like(params), optax.tree.zeros_like(params)),
            scatter=scatter if "centred" in part.traits else None,
            inner=_for_tracking(part.init(params)),
        )
        # A bound that cannot be worked out should fail now, and not after the run.
        jax.eval_shape(lambda: recipe.trial(bound, params))
        return state

    def step(state: TrackedState, feedback: Feedback) -> tuple[Tree, TrackedState]:
        increment, inner = part.step(state.inner, feedback)
        point = state.inner.point()
        loss = blocks.inner(feedback.grads, point, feedback.axes)
        first_hint, hint, reach = hints_and_reach(
            part, state.inner, inner, state.ledger.first_hint, state.ledger.hint, feedback
        )
        is_void = (recipe_of(state.terms) or recipe).is_outdated(state.terms, bound)
        reach = jax.tree.map(lambda leaf: jnp.where(is_void, jnp.inf, leaf), reach)
        ledger = _recorded(loss, feedback.size, first_hint, hint, reach, *state.ledger)
        new = feedback.commit(
            state,
            steps=optax.safe_increment(state.steps),
            ledger=ledger,
            gradient_sum=_added(*state.gradient_sum, feedback.grads),
            scatter=state.scatter and _scattered(state.scatter, point, ledger, feedback),
        )
        return increment, new._replace(inner=inner)

    traits = {"tracked": True}
    return reduction("track_regret", part, init, step, bound=unchanged, traits=traits, commits=True)
