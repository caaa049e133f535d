"""Algorithm 2 and Theorem 2: makes up hints, and truncates the gradients that break them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional
from optax_leashed._numerics.blocks import GLOBAL, totals
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.scalars import faded, like, or_else, ratio
from optax_leashed._numerics.trees import Tree, broadcast, count_if, counter, largest_entry
from optax_leashed._protocol import Bound, Facts, Feedback, as_part, reduction
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, UNKNOWN_REACH, with_first_hint
from optax_leashed._protocol.states import report


class HintState(NamedTuple):
    largest_gradient: Tree  # G, one number a block; the hint is the larger of G and h_1
    truncated_steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def rescaled(self, factor: jax.Array) -> "HintState":
        return self._replace(largest_gradient=faded(self.largest_gradient, factor))

    def truncation(self) -> tuple[Tree, Tree]:
        return self.largest_gradient, self.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        return hint_diagnostics(self)


def hint_diagnostics(state: Any) -> dict[str, jax.Array]:
    # A bettor's own hint includes `initial_hint`, which this state does not hold.
    hint = report(state.inner).get("hint", largest_entry(state.largest_gradient))
    return {"hint": hint, "truncated_steps": state.truncated_steps}


def last_hints(largest: Tree, initial_hint: ArrayLike | None) -> Tree:
    if initial_hint is None:
        return largest
    return jax.tree.map(jnp.maximum, broadcast(initial_hint, largest), largest)


@leafwise
def _hints(size: jax.Array, last: jax.Array) -> tuple[jax.Array, ...]:
    next_hint = jnp.maximum(last, size)
    hint = or_else(last, next_hint)
    return (
        hint,
        next_hint,
        jnp.minimum(hint, size),
        ratio(hint, jnp.where(size > hint, size, 0), 1.0),
    )


def truncated(feedback: Feedback, last: Tree, clips: bool = False) -> Feedback:
    """Cut down to the `last` hint, unless that is 0.

    If it `clips`, a gradient that is under the hint stays whole, even if its `size` is over.
    """
    hint, next_hint, size, factor = _hints(feedback.size, last)
    if clips:
        grads = jax.tree.map(lambda grad, h: jnp.clip(grad, -h, h), feedback.grads, hint)
    else:
        grads = feedback.blocks.scale(factor, feedback.grads)
    hints = {"hint": hint, "next_hint": next_hint}
    return feedback.but(grads=grads, size=size, leaf_norms=feedback.leaf_norms, **hints)


def _is_cut(size: jax.Array, last: jax.Array) -> tuple[jax.Array]:
    return (like((size > last) & (last > 0), size),)


def counted(state: Any, feedback: Feedback, last: Tree) -> Any:
    """`state`, with its largest gradient and its count of truncations brought up to date."""
    largest = jax.tree.map(jnp.maximum, state.largest_gradient, feedback.size)
    (cuts,) = totals(_is_cut, feedback.size, last, axes=feedback.axes)
    count = count_if(cuts > 0, state.truncated_steps)
    return feedback.commit(state, largest_gradient=largest, truncated_steps=count)


def as_measured(facts: Facts) -> Facts:
    """With the first hint and the reach of the part that truncates, if the run was tracked."""
    if not (seen := facts.measured):
        return facts
    exact = {**facts.exact, "first_hint": seen["is_alone"] and facts.exact.get("first_hint")}
    return facts.but(first_hint=seen["first_hint"], reach=seen["reach"], exact=exact)


def truncation_price(facts: Facts, r: jax.Array) -> jax.Array:
    """(H - h_1) (max |w| + r): what is cut off in one round raises the hint as much."""
    if isinstance(facts.reach, float) and facts.reach == UNKNOWN_REACH:
        raise ValueError(
            "With no leash, this bound needs `max_distance=`. That says nothing of a "
            "`remove_hints` under `constrain`, `leash` or `as_printed`: use `track_regret`."
        )
    return jnp.maximum(facts.hint - facts.first_hint, 0) * (facts.reach + r)


def _theorem_2(
    facts: Facts, r: jax.Array, inner: Bound, *, initial_hint: ArrayLike | None
) -> jax.Array:
    facts = with_first_hint(as_measured(facts), initial_hint)
    price = truncation_price(facts, r)
    if initial_hint is not None and not inner.needs_hints:
        facts = facts.but(first_hint=UNKNOWN_FIRST_HINT)  # its first gradient may be under h_1
    return inner(facts, r, unbroken=True) + price


def remove_hints(
    inner: optax.GradientTransformation,
    *,
    initial_hint: ArrayLike | None = None,
    dual_norm: Callable[[Tree], jax.Array] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 2: runs a learner that needs hints, with none given.

    The hint is the largest gradient so far, and a gradient above it is cut down to it:

        inner gets  g min(1, h / |g|)  and  next_hint = max(h, |g|)

    The price is a regret of up to G max|w|, which is why `leash` exists.

    Args:
        inner: The learner.
        initial_hint: h_1. By default the norm of the first gradient that is not 0, which makes
            the iterates independent of the gradients' scale.
        dual_norm: Any norm, as a function of the whole gradient. By default the one `inner`
            works in: each coordinate's size for `coin_betting`, the ball's dual norm for
            `dimension_free`, and the global l_2 norm for a `learner` with no `granularity`.

    Examples:
        >>> run = ol.play(ol.remove_hints(ol.coin_betting()), jnp.array([-1.0, -1e9, 1.0]))
        >>> print(ol.diagnostics(run.state)["truncated_steps"])
        1
    """
    part = as_part(inner)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)
    if dual_norm is not None and not callable(dual_norm):
        raise TypeError(f"`dual_norm` must be a function of the gradient, got {dual_norm!r}.")
    blocks = part.blocks if dual_norm is None else GLOBAL

    def init(params: Tree) -> HintState:
        return HintState(blocks.zeros(params), counter(), part.init(params))

    def step(state: HintState, feedback: Feedback) -> tuple[Tree, HintState]:
        if dual_norm is not None:
            feedback = feedback.but(size=like(dual_norm(feedback.grads), feedback.size))
        last = last_hints(state.largest_gradient, initial_hint)
        given = truncated(feedback, last)
        if dual_norm is not None:
            given = given.but(grads=given.grads)  # measured in the usual norm again
        increment, inner_state = part.step(state.inner, given)
        return increment, counted(state, feedback, last)._replace(inner=inner_state)

    gap = "`remove_hints` cannot relate your `dual_norm` to its inner part's norm"
    return reduction(
        "remove_hints",
        part,
        init,
        step,
        bound=Partial(_theorem_2, initial_hint=initial_hint) if dual_norm is None else gap,
        needs_hints=False,
        blocks=blocks,
        traits={"truncates": True, "initial_hint": initial_hint},
        commits=True,
    )
