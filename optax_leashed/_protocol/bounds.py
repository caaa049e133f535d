"""A part's regret bound, and what it is told of a run."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.scalars import like, ratio

Theorem = Callable[..., jax.Array]

# Limits that say nothing. As Python floats they stay known for what they are, even once scaled.
UNKNOWN_FIRST_HINT: Any = 0.0
UNKNOWN_REACH: Any = math.inf


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Facts:
    """What a regret bound is told of the run of one block. Sizes are those of `Feedback`.

    The first six are limits, not exact figures, so a bound must hold for every run within them.
    They may be arrays with an entry a block, so compute elementwise.

    Attributes:
        steps: At least the number of rounds, T.
        hint: H, which is above 0, and at least every hint and every gradient's size.
        first_hint: At most the first hint that is not 0; with no hints, the first such size.
            It is 0.0 if unknown, as it is around a tracked `leash` or `remove_hints`.
        norms: At least the sum of size / H.
        squares: At least the sum of (size / H)**2.
        reach: At least |<g, w>| / size in every round, as the furthest point played is. It is
            infinite if unknown.
        memory: As in `Feedback`, but infinite if there is none.
        leaf_sizes: How many entries each leaf of the params has, or `None` if unknown.
        measured: For a part that makes hints: its own `"first_hint"` and `"reach"`, and whether it
            `"is_alone"` in making them. Empty unless the run is tracked.
        exact: What tightens a bound, where it is known: the `figures()` of a tracked run's last
            state; `"first_hint"`, which is true if that fact is exact; `"growth"`, if the limit on
            the gradients grows like that power of t; and `"scatter"`, the mean of |w - u|**2
            weighted by size**2. An inner bound gets these only if called with `unbroken=True`.
    """

    steps: jax.Array
    hint: jax.Array
    first_hint: jax.Array
    norms: jax.Array
    squares: jax.Array
    reach: jax.Array
    memory: ArrayLike = math.inf
    leaf_sizes: Sequence[int] | None = None
    measured: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    exact: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def but(self, **changes: Any) -> "Facts":
        """A changed copy. A reduction must leave every fact true of its inner part's run."""
        return dataclasses.replace(self, **changes)


def with_first_hint(facts: Facts, initial_hint: ArrayLike | None) -> Facts:
    """For a bound that needs the first hint. Its part's own may be above every gradient."""
    if initial_hint is None:
        if isinstance(facts.first_hint, float) and facts.first_hint == UNKNOWN_FIRST_HINT:
            raise ValueError(
                "This bound depends on the first hint: pass `first_gradient=`. Under `as_printed`, "
                "or another part that can hand on a far smaller one, that will not do. Give "
                "`leash` an `initial_hint` (likewise `remove_hints`), or use `track_regret`, which "
                "measures the hints of those two."
            )
        return facts
    first = like(initial_hint, facts.hint)
    hint = jnp.maximum(facts.hint, first)
    shrink = ratio(facts.hint, hint)
    sums = {"norms": facts.norms * shrink, "squares": facts.squares * shrink**2}
    return facts.but(hint=hint, first_hint=first, exact={**facts.exact, "first_hint": True}, **sums)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """The most regret of one block, against any comparator within `r` of the start.

    As a pytree, its leaves are the hyperparameters, and its structure is the chain of theorems.
    """

    theorem: Partial
    inner: tuple["Bound", ...]
    needs_hints: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, facts: Facts, r: jax.Array, *, unbroken: bool = False) -> jax.Array:
        facts = facts if unbroken else facts.but(exact={})
        if facts.exact and len(self.inner) == 1 and self._only_hands_on(facts, r):
            return self.inner[0](facts, r, unbroken=True)
        return self.theorem(facts, r, *self.inner)

    def _only_hands_on(self, facts: Facts, r: jax.Array) -> bool:
        """Whether the theorem is just `inner(facts, r)`: that of a part which changes nothing."""
        answer = jnp.zeros_like(r)

        def echo(told: Facts, distance: jax.Array) -> jax.Array:
            kept = (value is vars(facts)[n] for n, value in vars(told).items() if n != "exact")
            return answer if distance is r and all(kept) else jnp.zeros_like(r)

        return self.theorem(facts, r, Bound(Partial(echo), (), self.inner[0].needs_hints)) is answer


def unchanged(facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
    return inner(facts, r, unbroken=True)


def proof(
    name: str, theorem: Theorem | str | None, inner: Sequence[Bound | str], needs_hints: bool
) -> Bound | str:
    """The bound of the part called `name`, or else the innermost gap in its proof."""
    if not (theorem is None or isinstance(theorem, str) or callable(theorem)):
        raise TypeError(f"`bound` must be a function of the facts and a distance, got {theorem!r}.")
    bounds = tuple(bound for bound in inner if isinstance(bound, Bound))
    if len(bounds) < len(inner):
        return next(gap for gap in inner if isinstance(gap, str))
    if not callable(theorem):
        return theorem or f"`{name}` states none"
    return Bound(theorem if isinstance(theorem, Partial) else Partial(theorem), bounds, needs_hints)
