"""Discounted regret, after Zhang, Bombara and Yang (2024). docs/proofs.md has the proofs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import protocol, trees
from optax_leashed._core.arguments import check_range
from optax_leashed._core.arrays import like
from optax_leashed._core.protocol import Bound, Facts, Feedback, Part
from optax_leashed._core.trees import Tree
from optax_leashed._paper.averaging import without_an_average


class FadingState(NamedTuple):
    total_weight: jax.Array  # of the rounds played, if the last weighs 1
    memory: jax.Array  # as it was at the start
    lapses: jax.Array  # steps with another `memory`
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()


def discount_of(memory: jax.Array) -> jax.Array:
    return 1 - jnp.maximum(1 / (memory + 1), jnp.finfo(memory.dtype).eps)


def _theorem(facts: Facts, r: jax.Array, inner: Bound, *, memory: ArrayLike) -> jax.Array:
    """The inner bound for the gradients q^(T - t) g_t, whose weights add up to 1 / (1 - q)."""
    q = discount_of(like(memory, r))
    sums = {name: jnp.minimum(getattr(facts, name), 1 / (1 - q)) for name in ("norms", "squares")}
    return inner(facts.but(hint=facts.hint / q**inner.needs_hints, first_hint=0 * r, **sums), r)


def fadable(part: Part) -> Part:
    for each in protocol.stack_of(part):
        if protocol.initial_hint_of(each) is not None:
            raise ValueError(f"With `memory`, `{part}` must be scale-free: drop `initial_hint`.")
        if not (each.inner or each.takes_discount):
            raise ValueError(
                f"`memory` needs a scale-free learner that takes a discount, which `{each}` is "
                "not. Make one of your own with `learner(..., takes_discount=True)`. For one with "
                "a rate, use `tune_scale(..., memory=)`."
            )
    return part


def with_fading(
    inner: optax.GradientTransformation, *, memory: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """Makes a scale-free learner forget, so that it follows a target that moves.

    In each round, `inner` discounts the past by q = memory / (memory + 1). `certificate` and
    `regret_bound` then speak of the discounted regret, the sum of q^(T - t) <g_t, w_t - u>, and
    stay level however long the stream is. Bettors are topped up as their hints fade and rise, and
    a `leash` stops growing, at k (5 memory)^p at most.

    Args:
        inner: A learner with no `initial_hint`. For the network optimizers, give them `memory=`.
        memory: At least 1. The steps in which a round's weight falls by a factor of about e. In
            float32, q is rounded: by up to 6% of 1 - q for a million, and 8 million is the most.

    Examples:
        >>> moving = lambda t, w: jnp.sign(w - jnp.where(t < 5000, 3.0, -3.0))
        >>> run = ol.play(ol.with_fading(ol.leashed(), memory=100), moving, start=0.0, steps=6000)
        >>> print(f"{run.iterates[-100:].mean():.0f}")
        -3
    """
    memory = check_range("memory", memory, at_least=1)
    part = fadable(without_an_average(inner, "give it `memory=`, or put the average outermost"))

    def init(params: Tree) -> FadingState:
        total, first = trees.scalars(params, 0, memory)
        return FadingState(total, first, trees.counter(), part.init(params))

    def step(state: FadingState, feedback: Feedback) -> tuple[Tree, FadingState]:
        q = discount_of(m := like(memory, state.memory))
        both = q if feedback.discount is None else q * feedback.discount
        next_hint = jax.tree.map(lambda hint: hint / q, feedback.next_hint)  # it will weigh more
        increment, inner = part.step(state.inner, feedback.but(discount=both, next_hint=next_hint))
        lapses = trees.count_if(m != state.memory, state.lapses)
        return increment, FadingState(q * state.total_weight + 1, state.memory, lapses, inner)

    bound = Partial(_theorem, memory=memory)
    return protocol.reduction("with_fading", part, init, step, bound=bound, takes_discount=True)
