"""The weights of `online_to_batch` and `with_fading`, and what they do to a regret bound."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, LEAVES
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._numerics.trees import Tree, broadcast
from optax_leashed._protocol import Bound, Facts, Feedback, Part
from optax_leashed._protocol.states import rescaled

# The weights stop growing here, to leave the gradients room. The theorem holds for any weights.
_HEAVIEST = 2.0**64
# A weighted gradient stays this far under the largest float, so that its norm is finite too.
_HEADROOM = 2.0**16


class Weights(NamedTuple):
    """A `_carry` is the low half of a compensated sum."""

    coming: jax.Array  # the weight of the next round
    coming_carry: jax.Array
    total: jax.Array  # of the rounds played
    total_carry: jax.Array

    @classmethod
    def first(cls, dtype: Any) -> "Weights":
        return cls(*(jnp.array(value, dtype) for value in (1, 0, 0, 0)))

    def share(self) -> jax.Array:
        """That of the next round, in the average that it ends."""
        return self.coming / (self.total + self.coming)

    def after(
        self, step: ArrayLike, power: ArrayLike, memory: ArrayLike | None = None
    ) -> "Weights":
        if memory is not None:
            t, memory = like(step, self.coming), like(memory, self.coming)
            step, power = jnp.minimum(t, memory), jnp.where(t < memory, like(power, t), 1)
        rise = self.coming * like(power, self.coming) / like(step, self.coming)
        rise = jnp.minimum(rise, jnp.maximum(_HEAVIEST - self.coming, 0))
        coming = Sum(self.coming, self.coming_carry).plus(rise)
        return Weights(*coming, *Sum(self.total, self.total_carry).plus(self.coming))


def rebased(weights: Weights, state: Tree, waits: jax.Array) -> tuple[Weights, Tree]:
    """Weights that grow for ever, and the state that they fed, brought back into the float range.

    The factor is a power of 4, so that not even a square root rounds differently.
    """
    factor = like(jnp.where(waits | (weights.coming < 4), 1, 0.25), weights.coming)
    return GLOBAL.scale(factor, weights), rescaled(state, factor)


def fadable(part: Part) -> Part:
    """`part`, with an `init` that fails if its state cannot be rescaled."""
    if part.traits.get("initial_hint") is not None:
        raise ValueError(f"With `memory`, `{part.name}` must be scale-free: drop `initial_hint`.")
    if part.traits.get("foreign"):
        raise ValueError(
            f"`memory` needs a scale-free learner, and cannot tell that of `{part.name}`. Wrap one "
            "of your own in `learner(...)`. For one with a rate, use `tune_scale(..., memory=)`."
        )
    return dataclasses.replace(part, init=lambda params: rescaled(part.init(params), jnp.ones(())))


def _limit(values: jax.Array, weight: jax.Array) -> jax.Array:
    return float(jnp.finfo(values.dtype).max) / _HEADROOM / like(weight, values)


@leafwise
def _held(values: jax.Array, *, weight: jax.Array) -> jax.Array:
    limit = _limit(values, weight)
    return weight * jnp.clip(values, -limit, limit)


def is_too_heavy(feedback: Feedback, weight: jax.Array) -> jax.Array:
    """Whether a gradient is too large to get all of its weight."""
    over = jax.tree.map(lambda size: like(size > _limit(size, weight), size), feedback.size)
    return GLOBAL.sum(over, feedback.axes) > 0


def weighted(feedback: Feedback, part: Part, weight: jax.Array, next_weight: jax.Array) -> Feedback:
    def scaled(hint: Tree | None, factor: jax.Array) -> Tree | None:
        if hint is None or not part.needs_hints:
            return None
        return GLOBAL.scale(factor, broadcast(hint, feedback.size))

    size, norms = _held(feedback.size, weight=weight), feedback.leaf_norms
    if part.blocks.granularity == "coordinate":
        grads = _held(feedback.grads, weight=weight)
    else:
        is_over = feedback.size > _limit(feedback.size, weight)
        factors = ratio(size, jnp.where(is_over, feedback.size, 0)) + jnp.where(is_over, 0, weight)
        grads = part.blocks.scale(factors, feedback.grads)
    if norms is not None:
        most = _limit(norms, weight) * jnp.sqrt(LEAVES.size(grads, feedback.axes))
        norms = like(weight, norms) * jnp.minimum(norms, most)
    hint, next_hint = scaled(feedback.hint, weight), scaled(feedback.next_hint, next_weight)
    return feedback.but(grads=grads, size=size, leaf_norms=norms, hint=hint, next_hint=next_hint)


def _bound_without_memory(facts: Facts, r: jax.Array, inner: Bound, power: ArrayLike) -> jax.Array:
    steps = jnp.maximum(facts.steps, 1)

    def last_weight(base: jax.Array) -> jax.Array:
        return jnp.clip(jnp.exp(power * jnp.log(base) - gammaln(power + 1)), 1, _HEAVIEST)

    # Limits on Gamma(T + power) / (Gamma(T) Gamma(power + 1)), whose logarithms float32 would blur.
    most = last_weight(steps + power + inner.needs_hints)
    least = last_weight(steps) * steps / (steps + power)
    span = (steps + power) / (power + 1)  # the sum of the weights over the last, until they stop
    sums = jnp.where(most < _HEAVIEST, span, steps)
    heavier = facts.but(
        hint=most * facts.hint,
        norms=jnp.minimum(facts.norms, sums),
        squares=jnp.minimum(facts.squares, sums),
        exact={"growth": jnp.where(most < _HEAVIEST, power, 0)},
    )
    return inner(heavier, r, unbroken=True) / jnp.maximum(least * span / steps, 1)


def faded_bound(
    facts: Facts, r: jax.Array, inner: Bound, memory: ArrayLike, power: ArrayLike, early: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """The inner part's regret, and the sum of the weights, if the last weight is 1.

    They grow by `power` up to round `early`, and then by 1 / `memory`.
    """
    steps = jnp.maximum(facts.steps, 1)
    early = jnp.minimum(steps, early)
    log_fade = (early - steps) * jnp.log1p(1 / memory)
    first_span = (early + power) / (power + 1)
    span = first_span - (memory + 1 - first_span) * jnp.expm1(log_fade)
    first = facts.first_hint
    if not isinstance(first, float):  # that says it is unknown
        log_rise = jnp.maximum(power * jnp.log(early + power) - gammaln(power + 1), 0)
        first = first * jnp.exp(log_fade - log_rise)
    lighter = facts.but(
        hint=facts.hint * (1 + inner.needs_hints * jnp.maximum(power / steps, 1 / memory)),
        first_hint=first,
        norms=jnp.minimum(facts.norms, span),
        squares=jnp.minimum(facts.squares, span),
        memory=memory,
        exact={"growth": power},
    )
    return inner(lighter, r, unbroken=True), span


def weighted_bound(
    facts: Facts,
    r: jax.Array,
    inner: Bound,
    *,
    power: ArrayLike,
    total_steps: ArrayLike | None,
    memory: ArrayLike | None,
) -> jax.Array:
    """The inner part's regret, under weights that add up to the steps, or to `memory` if fewer."""
    if memory is None:
        bound = _bound_without_memory(facts, r, inner, power)
    else:
        bound, span = faded_bound(facts, r, inner, memory, power, jnp.ceil(memory))
        bound *= jnp.clip(facts.steps, 1, memory) / span
    return bound if total_steps is None else jnp.where(facts.steps > total_steps, jnp.inf, bound)
