"""Algorithm 3 and Theorem 3: truncation, plus an artificial constraint that grows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import protocol, trees
from optax_leashed._core.arguments import check_optional, check_range
from optax_leashed._core.arrays import Sum, discounted, like, power, ratio
from optax_leashed._core.blocks import COORDINATES, GLOBAL, UNSTATED
from optax_leashed._core.foreign import as_part
from optax_leashed._core.protocol import Bound, Facts, Feedback, Part
from optax_leashed._core.trees import Tree
from optax_leashed._paper.remove_hints import truncated, truncation_price, with_first_hint

DEFAULT_K = 100.0
_MEMORIES = 5  # under a discount, the leash counts no more: older rounds weigh under 1% in all


class LeashState(NamedTuple):
    largest_gradient: Tree  # G
    radius: Tree  # B; one for all coordinates if the leash is lean
    length: Tree  # the sum of |g| / G, or if it is lean the count of steps
    length_carry: Tree  # None if it is lean
    truncated_steps: jax.Array
    inner: Any

    def radii(self) -> Tree:
        return trees.broadcast(self.radius, self.largest_gradient)

    def point(self) -> Tree:
        return _held(self.inner.point(), self.radii())

    def diagnostics(self) -> dict[str, jax.Array]:
        # A point that a lean leash holds back dips under the radius now and then, as that grows.
        share, wanted = 0.95 if self.length_carry is None else 1, self.inner.point()
        taut = jax.tree.map(lambda w, b: like(jnp.abs(w) > share * b, w), wanted, self.radii())
        return {
            "hint": trees.largest_entry(self.largest_gradient),
            "truncated_steps": self.truncated_steps,
            "leash_radius": trees.largest_entry(self.radius),
            "leash_binds": GLOBAL.sum(taut) / max(optax.tree.size(taut), 1),
        }


@trees.leafwise
def _held(wanted: jax.Array, radius: jax.Array) -> jax.Array:
    return jnp.clip(wanted, -radius, radius)


@trees.leafwise
def _surrogate(g: jax.Array, wanted: jax.Array, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The slope of (g w + |g| max(0, |w| - B)) / 2, and its size. On the boundary, g / 2."""
    slope = g / 2 + jnp.where(jnp.abs(wanted) > radius, jnp.abs(g) * jnp.sign(wanted), 0) / 2
    return slope, jnp.abs(slope)


@trees.leafwise
def _lean_surrogate(g: jax.Array, hint: jax.Array, wanted: jax.Array, radius: jax.Array) -> Any:
    return jnp.where(jnp.where(g < 0, wanted, -wanted) > radius, 0, jnp.clip(g, -hint, hint))


@trees.leafwise
def _lengthened(length: jax.Array, carry: jax.Array, *sizes: Any) -> Sum:
    return Sum(length, carry).rising(*sizes)


@trees.leafwise
def _radius(length: jax.Array, *, k: jax.Array, p: jax.Array, longest: Any) -> jax.Array:
    """B = k (sum of |g| / G)^p."""
    return k * power(length if longest is None else jnp.minimum(length, longest), p)


def _longest(discount: Any) -> jax.Array | None:
    return None if discount is None else ratio(_MEMORIES, 1 - discount, jnp.inf)


def _theorem_3(
    facts: Facts,
    r: jax.Array,
    inner: Bound,
    *,
    measured: Any = None,
    discount: Any = None,
    **options: Any,
) -> jax.Array:
    """2 R(r) + (H - h_1) (B + r) + r H (the rounds in which the leash is short of r).

    A lean leash has R(r) for 2 R(r): once it is past r, g (w - u) is at most the inner part's loss.
    """
    k, p, first, is_lean = options["k"], options["p"], options["initial_hint"], "lean" in options
    longest = _radius(facts.steps, k=k, p=p, longest=_longest(discount))
    facts = facts.but(**measured or {"reach": longest})
    facts = facts if is_lean and first is None else with_first_hint(facts, first)
    short = (r / k) ** (1 / p)
    if discount is not None:
        short = jnp.where(short < _longest(discount), short, jnp.inf)
    price = truncation_price(facts, r) + r * facts.hint * jnp.minimum(facts.norms, 1 + short)
    first = facts.first_hint if inner.needs_hints else protocol.UNKNOWN_FIRST_HINT
    return price + (2 - is_lean) * inner(facts.but(reach=jnp.inf, first_hint=first), r)


def is_vector(part: Part) -> bool:
    """Whether it holds a learner that is known to have more than one dimension."""
    learners = (each.granularity for each in protocol.stack_of(part) if not each.inner)
    is_wide = any(blocks is not UNSTATED and blocks.kind != "coordinate" for blocks in learners)
    return is_wide or protocol.holds(part, "dimension_free")


def leash(
    inner: optax.GradientTransformation,
    *,
    k: ArrayLike = DEFAULT_K,
    p: ArrayLike = 0.5,
    initial_hint: ArrayLike | None = None,
    lean: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 3: keeps a one-dimensional learner within a radius that grows with the run.

    Every coordinate has a leash of its own. With w the point that `inner` wants, and g
    truncated to the hint as in `remove_hints`:

        play clip(w, -B, B)
        inner gets  (g + |g| sign(w) [|w| > B]) / 2
        B <- k (sum of |g| so far / largest |g| so far)^p

    Args:
        inner: A one-dimensional learner, such as `coin_betting()`.
        k: The radius after one step, in units of the params. Best near the distance to the
            solution; too large costs far less than too small.
        p: How fast the radius grows, in (0, 1]. Regret is sublinear for p < 1.
        initial_hint: As in `remove_hints`.
        lean: Not the paper's. After t steps B is k t^p, and `inner` gets g whole, or 0 if it
            pushes w further beyond B. That halves the inner part's share of the bound, and keeps
            one array the size of the params in place of four.

    Examples:
        >>> print(f"{ol.play(ol.leash(ol.coin_betting(), k=1.0), -jnp.ones(100)).params:.1f}")
        10.0
    """
    part = as_part(inner)
    if is_vector(part) or protocol.holds(part, "constrain"):
        raise ValueError(
            f"`leash` holds a one-dimensional learner, not `{part}`. For many dimensions, "
            "wrap the leash: `dimension_free(leash(coin_betting()), unit_ball())`."
        )
    k, p = check_range("k", k, above=0), check_range("p", p, above=0, at_most=1)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)

    def init(params: Tree) -> LeashState:
        largest, *rest = (COORDINATES.zeros(params) for _ in range(4))
        rest = [GLOBAL.zeros(params), trees.counter(), None] if lean else rest
        return LeashState._make([largest, *rest, trees.counter(), part.init(params)])

    def step(state: LeashState, feedback: Feedback) -> tuple[Tree, LeashState]:
        cut, new = truncated(state, feedback, COORDINATES, initial_hint)
        wanted, longest = state.inner.point(), _longest(feedback.discount)
        if lean:
            grads, size = _lean_surrogate(feedback.grads, cut.hint, wanted, state.radii()), cut.size
            length, carry = optax.safe_increment(state.length), None
        else:
            grads, size = _surrogate(cut.grads, wanted, state.radius)
            last = discounted(state.largest_gradient, feedback.discount)
            sizes = feedback.size, last, new.largest_gradient
            length, carry = _lengthened(state.length, state.length_carry, *sizes)
        radius = _radius(optax.tree.cast_like(length, state.radius), k=k, p=p, longest=longest)
        _, inner = part.step(state.inner, cut.but(grads=grads, size=size))
        new = new._replace(radius=radius, length=length, length_carry=carry, inner=inner)
        new = protocol.unless_skipped(feedback, new, state)
        return optax.tree.sub(new.point(), state.point()), new

    variant = {"lean": None} if lean else {}  # `True` would count as a hyperparameter
    bound = Partial(_theorem_3, k=k, p=p, initial_hint=initial_hint, **variant)
    flags: Any = {"needs_hints": False, "granularity": "coordinate", "takes_discount": True}
    return protocol.reduction("leash", part, init, step, bound=bound, **flags)
