"""Algorithm 3 and Theorem 3: truncation, plus an artificial constraint that grows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional, check_range
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL
from optax_leashed._numerics.compiler import leafwise, leafwise_apart
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import faded, like, power, ratio
from optax_leashed._numerics.trees import Tree, counter, largest_entry, widest_dtype
from optax_leashed._protocol import Bound, Facts, Feedback, as_part, reduction
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, UNKNOWN_REACH, with_first_hint
from optax_leashed._protocol.states import offers
from optax_leashed._reductions import hints

DEFAULT_K = 100.0


class LeashState(NamedTuple):
    largest_gradient: Tree  # G
    length: Tree  # the sum of |g| / G
    length_carry: Tree
    k: jax.Array  # k and p as they were when the point was played
    p: jax.Array
    truncated_steps: jax.Array
    inner: Any

    def hints(self) -> Tree:
        return self.largest_gradient

    def radii(self) -> Tree:
        return jax.tree.map(lambda sum_: like(self.k, sum_) * power(sum_, self.p), self.length)

    def point(self) -> Tree:
        return _held(self.inner.point(), self.radii())

    def truncation(self) -> tuple[Tree, Tree]:
        return self.hints(), self.radii()

    def diagnostics(self) -> dict[str, jax.Array]:
        return hints.hint_diagnostics(self) | _tautness(self, 1.0, largest_entry(self.radii()))

    def rescaled(self, factor: jax.Array) -> "LeashState":
        return self._replace(largest_gradient=faded(self.largest_gradient, factor))

    def lengthened(self, feedback: Feedback, last: Tree, k: Any, p: Any) -> "LeashState":
        new = hints.counted(self, feedback, last)
        sizes = feedback.size, self.largest_gradient, new.largest_gradient
        length, carry = _lengthened(self.length, self.length_carry, *sizes)
        return feedback.commit(new, length=length, length_carry=carry, k=k, p=p)


class LeanLeashState(NamedTuple):
    hint: Tree  # None where the inner state holds it
    radius: jax.Array
    steps: jax.Array
    inner: Any

    def hints(self) -> Tree:
        return self.inner.figures()["hint"] if _keeps_hints(self.inner) else self.hint

    def radii(self) -> Tree:
        return GLOBAL.spread(self.radius, self.hints())

    def point(self) -> Tree:
        return _held(self.inner.point(), self.radii())

    def truncation(self) -> tuple[Tree, Tree]:
        return self.hints(), self.point()

    def diagnostics(self) -> dict[str, jax.Array]:
        # A point that is held back dips under the radius now and then, as that grows.
        return {"hint": largest_entry(self.hints())} | _tautness(self, 0.95, self.radius)

    def rescaled(self, factor: jax.Array) -> "LeanLeashState":
        return self._replace(hint=faded(self.hint, factor))

    def ticked(self, feedback: Feedback, hint: Tree, k: Any, p: Any) -> "LeanLeashState":
        steps = optax.safe_increment(self.steps)
        radius = like(k, self.radius) * power(like(steps, self.radius), p)
        hint = None if _keeps_hints(self.inner) else hint
        return feedback.commit(self, hint=hint, radius=radius, steps=steps)


def _keeps_hints(inner: Any) -> bool:
    return offers(inner, "figures") and "hint" in inner.figures()


def _tautness(state: Any, share: float, radius: jax.Array) -> dict[str, jax.Array]:
    wanted = state.inner.point()
    taut = jax.tree.map(lambda w, b: like(jnp.abs(w) > share * b, w), wanted, state.radii())
    return {"leash_radius": radius, "leash_binds": ratio(GLOBAL.sum(taut), GLOBAL.size(taut))}


@leafwise
def _held(wanted: jax.Array, radius: jax.Array) -> jax.Array:
    return jnp.clip(wanted, -radius, radius)


@leafwise_apart
def _lengthened(length: jax.Array, carry: jax.Array, *sizes: Any) -> Sum:
    return Sum(length, carry).rising(*sizes)


@leafwise
def _surrogate(grad: jax.Array, wanted: jax.Array, radius: jax.Array) -> jax.Array:
    """The slope of (g w + |g| max(0, |w| - B)) / 2. On the boundary the penalty's is 0."""
    pull = jnp.where(jnp.abs(wanted) > radius, jnp.abs(grad) * jnp.sign(wanted), 0)
    return grad / 2 + pull / 2


@leafwise
def _lean_surrogate(grad: jax.Array, wanted: jax.Array, radius: jax.Array) -> jax.Array:
    return jnp.where(jnp.where(grad < 0, wanted, -wanted) > radius, 0, grad)


def _price(facts: Facts, r: jax.Array, k: ArrayLike, p: ArrayLike) -> jax.Array:
    """That of truncation, and of the rounds in which the leash is too short for `r`."""
    time_outside = jnp.minimum(facts.norms, 1 + (r / k) ** (1 / p))
    return hints.truncation_price(facts, r) + facts.hint * r * time_outside


def _on_surrogate(inner: Bound, facts: Facts, r: jax.Array) -> jax.Array:
    first = facts.first_hint if inner.needs_hints else UNKNOWN_FIRST_HINT
    return inner(facts.but(reach=UNKNOWN_REACH, first_hint=first), r, unbroken=True)


def _theorem_3(
    facts: Facts, r: jax.Array, inner: Bound, *, k: Any, p: Any, initial_hint: ArrayLike | None
) -> jax.Array:
    facts = with_first_hint(hints.as_measured(facts.but(reach=k * facts.steps**p)), initial_hint)
    return 2 * _on_surrogate(inner, facts, r) + _price(facts, r, k, p)


def _lean_theorem(
    facts: Facts, r: jax.Array, inner: Bound, *, k: Any, p: Any, initial_hint: ArrayLike | None
) -> jax.Array:
    """Once the radius is past `r`, g (w - u) is at most the inner part's own loss."""
    facts = hints.as_measured(facts.but(reach=k * facts.steps**p))
    facts = facts if initial_hint is None else with_first_hint(facts, initial_hint)
    return _on_surrogate(inner, facts, r) + _price(facts, r, k, p)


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
            pushes w further beyond B. That halves the inner part's share of the bound. Around
            `tanh_betting`, it adds no array the size of the params.

    Examples:
        >>> run = ol.play(ol.leash(ol.coin_betting(), k=1.0), -jnp.ones(101))
        >>> print(f"{run.iterates[-1]:.1f}")  # the leash: sqrt(100)
        10.0
    """
    part = as_part(inner)
    if part.traits.get("vector") or part.traits.get("constrained"):
        raise ValueError(
            f"`leash` holds a one-dimensional learner, not `{part.name}`. For many dimensions, "
            "wrap the leash: `dimension_free(leash(coin_betting()), unit_ball())`."
        )
    k = check_range("k", k, above=0)
    p = check_range("p", p, above=0, at_most=1)
    initial_hint = check_optional("initial_hint", initial_hint, above=0)

    def init(params: Tree) -> LeashState | LeanLeashState:
        inner = part.init(params)
        if not lean:
            largest, length, carry = (COORDINATES.zeros(params) for _ in range(3))
            first_k, first_p = (jnp.array(value, widest_dtype(params)) for value in (k, p))
            return LeashState(largest, length, carry, first_k, first_p, counter(), inner)
        hint = None if _keeps_hints(inner) else COORDINATES.zeros(params)
        return LeanLeashState(hint, GLOBAL.zeros(params), counter(), inner)

    def step(state: Any, feedback: Feedback) -> tuple[Tree, Any]:
        last = hints.last_hints(state.hints(), initial_hint)
        given = hints.truncated(feedback, last, clips=lean)
        trees = given.grads, state.inner.point(), state.radii()
        if lean:
            grads, size = _lean_surrogate(*trees), given.size
            new = state.ticked(feedback, given.next_hint, k, p)
        else:
            grads = _surrogate(*trees)
            size, new = jax.tree.map(jnp.abs, grads), state.lengthened(feedback, last, k, p)
        surrogate = given.but(grads=grads, size=size, leaf_norms=given.leaf_norms)
        new = new._replace(inner=part.step(state.inner, surrogate)[1])
        return optax.tree.sub(new.point(), state.point()), new

    bound = Partial(_lean_theorem if lean else _theorem_3, k=k, p=p, initial_hint=initial_hint)
    return reduction(
        "leash",
        part,
        init,
        step,
        bound=bound,
        needs_hints=False,
        blocks="coordinate",
        traits={"truncates": True, "unbounded": True, "initial_hint": initial_hint},
        commits=True,
    )
