"""`leash(lean=True)`: a radius that goes by the clock, and a surrogate that is not halved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.earned_betting import EarnedState
from optax_leashed._learners.tanh_betting import TanhState, capped
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import power
from optax_leashed._numerics.scalars import clamped, larger, like, ratio, smaller
from optax_leashed._numerics.trees import Tree, counter, largest_entry
from optax_leashed._part import Bound, Facts, Feedback, Part, reduction, with_traits
from optax_leashed._part.facts import with_first_hint
from optax_leashed._part.proof import keeps_private_facts
from optax_leashed._reductions.hints import leashed_regret

# These keep the hints themselves.
Bettors = TanhState | EarnedState


class LeanLeashState(NamedTuple):
    hint: Tree  # None where the inner state holds it
    radius: jax.Array
    steps: jax.Array
    inner: Any

    @property
    def largest_gradient(self) -> Tree:
        return self.inner.hint if isinstance(self.inner, Bettors) else self.hint

    def point(self) -> Tree:
        return jax.tree.map(
            lambda w: clamped(w, -like(self.radius, w), like(self.radius, w)), self.inner.point()
        )

    def reach(self) -> Tree:
        return self.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        # A point that is held back dips under the radius now and then, as that grows.
        taut = jax.tree.map(
            lambda w: like(jnp.abs(w) > 0.95 * like(self.radius, w), w), self.inner.point()
        )
        return {
            "hint": largest_entry(self.largest_gradient),
            "leash_radius": self.radius,
            "leash_binds": ratio(GLOBAL.sum(taut), GLOBAL.size(taut)),
        }


@keeps_private_facts
def _theorem(
    facts: Facts,
    r: jax.Array,
    inner: Bound,
    *,
    k: ArrayLike,
    p: ArrayLike,
    initial_hint: ArrayLike | None,
) -> jax.Array:
    """Once the radius is past `r`, g (w - u) is at most the inner part's own loss."""
    facts = facts.but(**{"reach": k * facts.steps**p} | (facts._at_truncation or {}))
    if initial_hint is not None:
        facts = with_first_hint(facts, initial_hint)
    return leashed_regret(facts, r, inner, k, p, factor=1)


@jax.jit
def _surrogate(grad: jax.Array, hint: jax.Array, wanted: jax.Array, radius: jax.Array) -> jax.Array:
    pushes_out = jnp.where(grad < 0, wanted, -wanted) > like(radius, wanted)
    return jnp.where(pushes_out, 0, clamped(grad, -hint, hint))


def lean_leash(
    part: Part,
    k: ArrayLike,
    p: ArrayLike,
    initial_hint: ArrayLike | None = None,
    *,
    takes_hints: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """If it `takes_hints`, `hint` replaces the last one, and `next_hint` is the least for the next.

    The part that gives them then answers for the bound.
    """

    def init(params: Tree) -> LeanLeashState:
        inner = part.init(params)
        hint = None if isinstance(inner, Bettors) else COORDINATES.zeros(params)
        return LeanLeashState(hint, GLOBAL.zeros(params), counter(), inner)

    def or_first(last: jax.Array) -> jax.Array:
        return last if initial_hint is None else jnp.where(last > 0, last, like(initial_hint, last))

    def step(state: LeanLeashState, feedback: Feedback) -> tuple[Tree, LeanLeashState]:
        size = feedback.size
        last = feedback.hint if takes_hints else jax.tree.map(or_first, state.largest_gradient)
        next_hint = jax.tree.map(larger, last, size)
        if takes_hints:
            next_hint = jax.tree.map(larger, feedback.next_hint, next_hint)
            next_hint = jax.tree.map(capped, next_hint)
        hint = jax.tree.map(lambda h, first: jnp.where(h > 0, h, first), last, next_hint)
        trees = feedback.grads, hint, state.inner.point()
        surrogate = feedback.but(
            grads=jax.tree.map(lambda *leaves: _surrogate(*leaves, state.radius), *trees),
            size=jax.tree.map(smaller, hint, size),
            hint=hint,
            next_hint=next_hint,
        )
        _, inner = part.step(state.inner, surrogate)
        steps = optax.safe_increment(state.steps)
        radius = like(k, state.radius) * power(like(steps, state.radius), p)
        kept_hint = None if isinstance(inner, Bettors) else next_hint
        new = LeanLeashState(kept_hint, radius, steps, inner)
        return optax.tree.sub(new.point(), state.point()), new

    bound = Partial(_theorem, k=k, p=p, initial_hint=initial_hint)
    tx = reduction("leash", part, init, step, bound=bound, needs_hints=False, blocks="coordinate")
    return with_traits(tx, truncates=True, is_unbounded=True, initial_hint=initial_hint)
