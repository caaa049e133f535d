"""Follows a run, so that its regret can be set beside its bound."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._guarantee.bounds import Terms
from optax_leashed._guarantee.promise import proven_part
from optax_leashed._learners.coin_betting import BettorState
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import compensated_add, like, ratio
from optax_leashed._numerics.trees import Tree, broadcast, counter, map_fields, widest_dtype
from optax_leashed._part import Feedback, transformation
from optax_leashed._reductions.leash import LeashState
from optax_leashed._states import find, find_all, only


class Ledger(NamedTuple):
    """One number a block in each field. A `_carry` is the low half of a compensated sum."""

    loss: Tree  # the sum of <g, w>
    loss_carry: Tree
    first_hint: Tree
    hint: Tree  # H
    norms: Tree  # the sum of |g| / H
    norms_carry: Tree
    squares: Tree  # the sum of (|g| / H)**2
    squares_carry: Tree
    reach: Tree  # the longest leash, or else the largest |w|; infinite if the proof is void


class Total(NamedTuple):
    value: Tree
    carry: Tree


class Scatter(NamedTuple):
    """The points played, each weighted by its gradient's squared norm."""

    mean: Tree
    variance: jax.Array


class TrackedState(NamedTuple):
    terms: dict[str, jax.Array]  # the optimizer's constants
    steps: jax.Array
    ledger: Ledger
    gradient_sum: Total
    scatter: Scatter | None  # only for the centred learner
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()


def _record(
    ledger: Ledger,
    loss: jax.Array,
    size: jax.Array,
    first_hint: jax.Array,
    hint: jax.Array,
    reach: jax.Array,
) -> Ledger:
    hint = jnp.maximum(ledger.hint, jnp.maximum(hint, size))
    shrink, size = ratio(ledger.hint, hint), ratio(size, hint)
    return Ledger(
        *compensated_add(ledger.loss, ledger.loss_carry, loss),
        jnp.where(ledger.first_hint > 0, ledger.first_hint, first_hint),
        hint,
        *compensated_add(ledger.norms * shrink, ledger.norms_carry * shrink, size),
        *compensated_add(ledger.squares * shrink**2, ledger.squares_carry * shrink**2, size**2),
        jnp.maximum(ledger.reach, reach),
    )


def _scattered(scatter: Scatter, point: Tree, ledger: Ledger, feedback: Feedback) -> Scatter:
    """Welford's update of a weighted mean and variance."""
    share = ratio(ratio(feedback.size, ledger.hint) ** 2, ledger.squares)
    gap = optax.tree.sub(point, scatter.mean)
    variance = (1 - share) * (scatter.variance + share * GLOBAL.inner(gap, gap, feedback.axes))
    return Scatter(optax.tree.add(scatter.mean, GLOBAL.scale(share, gap)), variance)


def _is_retuned(recorded: Terms, current: Terms) -> jax.Array:
    names = (recorded.keys() & current.keys()) - {"average_power"}
    changes = [recorded[n] != like(current[n], jnp.asarray(recorded[n])) for n in sorted(names)]
    return jnp.any(jnp.array(changes))


def _void_if_beyond_hint(
    reach: jax.Array, size: jax.Array, hint: jax.Array, first_hint: jax.Array
) -> jax.Array:
    return jnp.where(size > jnp.where(hint > 0, hint, first_hint), jnp.inf, reach)


def track_regret(tx: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Records what `certificate` needs. The updates are those of `tx`.

    It keeps the sum of the gradients, in two arrays the size of the params, and a few numbers
    for each block. A hyperparameter that changes during the run, or a gradient beyond its hint,
    voids the proof: the bound is then infinite.

    Args:
        tx: An optimizer with a proof. A heuristic one raises a `ValueError`.

    Examples:
        >>> ol.track_regret(ol.leashed_adam())
        Traceback (most recent call last):
        ValueError: No regret bound is known for `tune_scale(adam)`: treat it as a heuristic...
    """
    part = proven_part(tx)
    blocks = part.blocks

    def init(params: Tree) -> TrackedState:
        scatter = Scatter(optax.tree.zeros_like(params), GLOBAL.zeros(params))
        return TrackedState(
            terms={name: jnp.array(v, widest_dtype(params)) for name, v in part.terms.items()},
            steps=counter(),
            ledger=Ledger(*(blocks.zeros(params) for _ in Ledger._fields)),
            gradient_sum=Total(optax.tree.zeros_like(params), optax.tree.zeros_like(params)),
            scatter=scatter if "centred" in part.terms else None,
            inner=part.init(params),
        )

    def step(state: TrackedState, feedback: Feedback) -> tuple[Tree, TrackedState]:
        increment, inner = part.step(state.inner, feedback)
        point, size, axes = state.inner.point(), feedback.size, feedback.axes
        bettor, leash = find(inner, BettorState), find(state.inner, LeashState)
        hint = size if bettor is None else bettor.hint
        given = feedback.hint if part.needs_hints else None
        first_hint = part.terms.get("initial_hint", hint if given is None else given)
        first_hint = broadcast(first_hint, size)
        reach = blocks.norm(point, axes) if leash is None else leash.radius()
        is_retuned = _is_retuned(state.terms, part.terms)
        reach = jax.tree.map(lambda leaf: jnp.where(is_retuned, jnp.inf, leaf), reach)
        if part.needs_hints:
            promised = only(find_all(state.inner, BettorState), "bettors").hint
            reach = jax.tree.map(_void_if_beyond_hint, reach, size, promised, first_hint)
        ledger = map_fields(
            _record,
            state.ledger,
            blocks.inner(feedback.grads, point, axes),
            size,
            first_hint,
            hint,
            reach,
        )
        gradient_sum = map_fields(
            lambda total, grad: Total(*compensated_add(total.value, total.carry, grad)),
            state.gradient_sum,
            feedback.grads,
        )
        scatter = state.scatter and _scattered(state.scatter, point, ledger, feedback)
        steps = optax.safe_increment(state.steps)
        return increment, TrackedState(state.terms, steps, ledger, gradient_sum, scatter, inner)

    name = f"track_regret({part.name})"
    return transformation(dataclasses.replace(part, name=name, init=init, step=step))
