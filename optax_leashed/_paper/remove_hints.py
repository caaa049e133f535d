"""Algorithm 2 and Theorem 2: makes up hints, and truncates the gradients that break them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import trees
from optax_leashed._core.arguments import check_optional
from optax_leashed._core.arrays import discounted, like, or_else, ratio
from optax_leashed._core.blocks import GLOBAL, Blocks
from optax_leashed._core.foreign import as_part
from optax_leashed._core.protocol import UNKNOWN_FIRST_HINT, Bound, Facts, Feedback, reduction
from optax_leashed._core.trees import Tree


class HintState(NamedTuple):
    largest_gradient: Tree  # G, one number a block; the hint is the larger of G and h_1
    truncated_steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        hint = trees.largest_entry(self.largest_gradient)
        return {"hint": hint, "truncated_steps": self.truncated_steps}


@trees.leafwise
def _truncation(size: jax.Array, largest: jax.Array, *, first: jax.Array) -> tuple[jax.Array, ...]:
    new = jnp.maximum(largest, size)  # G <- max(G, |g|)
    next_hint = jnp.maximum(first, new)
    hint = or_else(jnp.maximum(first, largest), next_hint)
    factor = ratio(hint, jnp.where(size > hint, size, 0), 1.0)  # min(1, h / |g|)
    return new, hint, next_hint, jnp.minimum(hint, size), factor, like(jnp.any(size > hint), size)


def truncated(state: Any, feedback: Feedback, blocks: Blocks, first: Any) -> tuple[Feedback, Any]:
    """The gradient cut down to the hint, and `state` with its largest gradient and its count."""
    largest = discounted(state.largest_gradient, feedback.discount)
    first = 0 if first is None else first
    largest, hint, next_hint, size, factor, cuts = _truncation(feedback.size, largest, first=first)
    count = trees.count_if(feedback.dot(cuts, cuts) > 0, state.truncated_steps)
    grads = blocks.scale(factor, feedback.grads)
    cut = feedback.but(grads=grads, size=size, hint=hint, next_hint=next_hint)
    return cut, state._replace(largest_gradient=largest, truncated_steps=count)


def given_hints(last: Tree, feedback: Feedback, initial_hint: Any = None) -> tuple[Tree, Tree]:
    """This round's hint and the next, for a learner that takes them. Neither falls."""
    first = next(h for h in (initial_hint, feedback.hint, feedback.next_hint) if h is not None)
    hint = jax.tree.map(or_else, discounted(last, feedback.discount), trees.broadcast(first, last))
    return hint, jax.tree.map(jnp.maximum, hint, trees.broadcast(feedback.next_hint, last))


def with_first_hint(facts: Facts, initial_hint: ArrayLike | None) -> Facts:
    """For a bound that needs the first hint. Its part's own may be above every gradient."""
    if initial_hint is not None:
        hint = jnp.maximum(facts.hint, first := like(initial_hint, facts.hint))
        shrink = ratio(facts.hint, hint)
        sums = {"norms": facts.norms * shrink, "squares": facts.squares * shrink**2}
        return facts.but(hint=hint, first_hint=first, **sums)
    if isinstance(facts.first_hint, float) and facts.first_hint == UNKNOWN_FIRST_HINT:
        raise ValueError(
            "This bound depends on the first hint: pass `first_gradient=`. Under `as_printed`, or "
            "another part that can hand on a far smaller one, that will not do. Give `leash` an "
            "`initial_hint` (likewise `remove_hints`), or use `track_regret`, which measures it."
        )
    return facts


def truncation_price(facts: Facts, r: jax.Array) -> jax.Array:
    """(H - h_1) (max |w| + r): what is cut off in one round raises the hint as much."""
    if isinstance(facts.reach, float) and facts.reach == jnp.inf:
        raise ValueError(
            "With no leash, this bound needs `max_distance=`. That says nothing of a "
            "`remove_hints` under `constrain`, `leash` or `as_printed`: use `track_regret`."
        )
    return jnp.maximum(facts.hint - facts.first_hint, 0) * (facts.reach + r)


def _theorem_2(
    facts: Facts, r: jax.Array, inner: Bound, *, initial_hint: Any, measured: Any = None
) -> jax.Array:
    """R(r) + (H - h_1) (max |w| + r). A tracked run has `measured` h_1 and max |w|."""
    facts = with_first_hint(facts.but(**measured or {}), initial_hint)
    price = truncation_price(facts, r)
    if initial_hint is not None and not inner.needs_hints:
        facts = facts.but(first_hint=UNKNOWN_FIRST_HINT)  # its first gradient may be under h_1
    return inner(facts, r) + price


def remove_hints(
    inner: optax.GradientTransformation,
    *,
    initial_hint: ArrayLike | None = None,
    dual_norm: Callable[[Tree], jax.Array] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 2: runs a learner that needs hints, with none given.

    The hint is the largest gradient so far, and a gradient above it is cut down to it. The price is
    a regret of up to G max|w|, which is why `leash` exists.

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
    part, initial_hint = as_part(inner), check_optional("initial_hint", initial_hint, above=0)
    if dual_norm is not None and not callable(dual_norm):
        raise TypeError(f"`dual_norm` must be a function of the gradient, got {dual_norm!r}.")
    blocks = part.granularity if dual_norm is None else GLOBAL

    def init(params: Tree) -> HintState:
        return HintState(blocks.zeros(params), trees.counter(), part.init(params))

    def step(state: HintState, feedback: Feedback) -> tuple[Tree, HintState]:
        if dual_norm is not None:
            feedback = feedback.but(size=like(dual_norm(feedback.grads), feedback.size))
        cut, new = truncated(state, feedback, blocks, initial_hint)
        increment, inner = part.step(state.inner, cut.but(grads=cut.grads) if dual_norm else cut)
        return increment, new._replace(inner=inner)

    gap = "`remove_hints` cannot relate your `dual_norm` to its inner part's norm"
    bound = gap if dual_norm else Partial(_theorem_2, initial_hint=initial_hint)
    flags: Any = {"needs_hints": False, "takes_discount": initial_hint is None}
    return reduction("remove_hints", part, init, step, bound=bound, granularity=blocks, **flags)
