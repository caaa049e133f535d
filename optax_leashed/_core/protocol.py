"""The protocol of the paper's parts: what one is told, what it gives, and what its bound knows."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_leashed._core import trees
from optax_leashed._core.arrays import like, rounded
from optax_leashed._core.blocks import GLOBAL, LEAVES, UNSTATED, Blocks, Granularity, blocks_of
from optax_leashed._core.transformation import Round, Transformation, transformation
from optax_leashed._core.trees import Tree

# As a Python float it stays known for what it is, even once scaled. So does an infinite `reach`.
UNKNOWN_FIRST_HINT: Any = 0.0
AVERAGING = "with_averaging", "online_to_batch", "tune_scale", "leashed_cocob"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Feedback:
    """What a part is told in one round. Every array is real, and float32 or wider.

    Attributes:
        grads: The gradient.
        size: At least its dual norm, as one number a block.
        hint: A bound on `size`, or `None` if none was given or made.
        next_hint: The same for the next round. Keep both true if you lengthen the gradient.
        discount: `None`, or a factor of at most 1. Act as if it had multiplied every earlier
            gradient: in a state that is kept in units of a hint, multiply the hint by it.
        params: The params, or `None` if `update` was not given them. Hand them on unchanged.
    """

    grads: Tree
    size: Tree
    hint: Tree | None
    next_hint: Tree | None
    discount: jax.Array | None
    params: Tree | None
    _blocks: Blocks  # those of `size`
    _round: Round
    _undone: dict[int, tuple[Any, Any]]

    def but(self, **changes: Any) -> "Feedback":
        """A changed copy. Given `grads` and no `size`, it measures the new size."""
        if "params" in changes:
            dtypes = trees.real_dtypes(changes["params"])
            changes["_round"] = changes.get("_round", self._round)._replace(dtypes=dtypes)
        new = dataclasses.replace(self, **changes)
        if "grads" in changes and "size" not in changes:
            return new.but(size=new._blocks.dual_norm(new.grads, new._round.axes))
        return new

    def dot(self, left: Tree, right: Tree, granularity: Granularity | Blocks = GLOBAL) -> Tree:
        """The inner product of two trees like the params in each block, across devices."""
        return blocks_of(granularity).inner(left, right, self._round.axes)

    def norm(self, tree: Tree, granularity: Granularity | Blocks = GLOBAL) -> Tree:
        """The norm, likewise. It is right even where the squares leave the float range."""
        return blocks_of(granularity).norm(tree, self._round.axes)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Facts:
    """Limits on the run of one block. A bound must hold for every run within them.

    They may be arrays with an entry a block, so compute elementwise.

    Attributes:
        steps: At least the number of rounds, T.
        hint: H, which is above 0, and at least every hint and every gradient's size.
        first_hint: At most the first hint that is not 0; with no hints, the first such size.
            It is 0.0 if unknown.
        norms: At least the sum of size / H.
        squares: At least the sum of (size / H)**2.
        reach: At least |<g, w>| / size in every round, as the furthest point played is. It is
            infinite if unknown.
    """

    steps: jax.Array
    hint: jax.Array
    first_hint: jax.Array
    norms: jax.Array
    squares: jax.Array
    reach: jax.Array

    def but(self, **changes: Any) -> "Facts":
        """A changed copy. A reduction must leave every fact true of its inner part's run."""
        return dataclasses.replace(self, **changes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """A stack's theorems, each with its inner parts'. Its leaves are the hyperparameters."""

    theorem: Partial
    inner: tuple["Bound", ...]
    needs_hints: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, facts: Facts, r: jax.Array) -> jax.Array:
        return self.theorem(facts, r, *self.inner)


def inner_bound(facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
    """The theorem of a part that changes no gradient and no point."""
    return inner(facts, r)


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A learner, as a reduction sees it. `as_part` gives one, with the arguments of `reduction`."""

    name: str
    inner: tuple["Part", ...]
    init: Callable[[Tree], Any]
    step: Callable[[Any, Feedback], tuple[Tree, Any]]
    bound: Callable[..., jax.Array] | str | None
    needs_hints: bool
    granularity: Blocks
    takes_discount: bool

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.inner))})" if self.inner else self.name


class Unwidened(partial[Any]):
    """Marks an `init` that widens the params itself, so that it can hand on their own dtypes."""


def stack_of(part: Part) -> list[Part]:
    return [part, *(each for inner in part.inner for each in stack_of(inner))]


def holds(part: Part, *names: str) -> bool:
    return any(each.name in names for each in stack_of(part))


def initial_hint_of(part: Part) -> Any:
    """Its own `initial_hint`, or else that of the inner part which takes its hints."""
    own = getattr(part.bound, "keywords", {})
    if "initial_hint" in own or not part.inner:
        return own.get("initial_hint")
    return initial_hint_of(min(part.inner, key=lambda inner: not inner.needs_hints))


def replicated(feedback: Feedback, granularity: Blocks, **changes: Any) -> Feedback:
    """For a learner of scalars, which every device holds whole."""
    return feedback.but(_round=feedback._round._replace(axes=()), _blocks=granularity, **changes)


def applied(feedback: Feedback, params: Tree, increment: Tree) -> Tree:
    """What `optax.apply_updates` will give, in the floats that the params really have."""
    dtypes = feedback._round.dtypes
    return jax.tree.map(lambda x, d, t: rounded(x + rounded(d, t), t), params, increment, dtypes)


def unless_skipped(feedback: Feedback, new: Tree, old: Tree) -> Tree:
    """`new`, or `old` in a skipped step. It is done to every part's state, so none needs to.

    No array goes through twice. If an increment is made from one that has, XLA writes it in place.
    """

    def choose(new: Any, old: Any) -> jax.Array:
        if jnp.shape(new) != jnp.shape(old):
            raise ValueError(
                f"This step would turn state of shape {jnp.shape(old)} into {jnp.shape(new)}. "
                "The gradients must have the shapes of the params that `init` was given."
            )
        if new is not old and feedback._undone.get(id(new), (None, None))[1] is not old:
            new = like(new, old) if trees.is_inexact(old) and hasattr(old, "dtype") else new
            new = jnp.where(feedback._round.is_skipped, old, new)
            feedback._undone[id(new)] = new, old
        return new

    return jax.tree.map(choose, new, old)


def play_round(part: Part, state: Any, now: Round, **changes: Any) -> tuple[Tree, Any]:
    """One round of a whole stack. If it is skipped, nothing changes."""
    given: Any = {name: now.extra_args.get(name) for name in ("hint", "next_hint")}
    now = now._replace(extra_args={k: v for k, v in now.extra_args.items() if k not in given})
    given |= {"discount": None, "_blocks": part.granularity, "_round": now, "_undone": {}}
    feedback = Feedback(grads=now.grads, size=now.norm, params=now.params, **given)
    if changes or part.granularity.kind == "coordinate":
        feedback = feedback.but(**{"grads": now.grads} | changes)
    increment, new = part.step(state, feedback)
    return jax.tree.map(lambda leaf: jnp.where(now.is_skipped, 0, leaf), increment), new


def reduction(
    name: str,
    inner: Part | Sequence[Part] | None,
    init: Callable[[Tree], Any],
    step: Callable[[Any, Feedback], tuple[Tree, Any]],
    *,
    bound: Callable[..., jax.Array] | str | None = None,
    needs_hints: bool | None = None,
    granularity: Granularity | Blocks | None = None,
    takes_discount: bool = False,
) -> Transformation:
    """Makes a stackable Optax transformation from a rule. The paper's algorithms are made so.

    The result skips bad gradients, and handles dtypes, sharding and leaves with no gradient.

    Args:
        name: For error messages.
        inner: What `as_part` gave for the learner that you drive, a list for several, or `None`.
        init: From the params to your first state: a pytree that holds the inner states. Its method
            `point()` gives w_t, as a tree like the params, measured from where they started.
        step: From your state and a `Feedback` to the increment of `point()` and the new state.
        bound: Your theorem, or a string that says why you have none. `bound(facts, r,
            *inner_bounds)` gives the most regret of one block against any comparator within `r`
            of the start. Call an inner bound with `Facts` that are true of that learner.
        needs_hints: By default, whether an inner part does. Pass `False` if you make them up.
        granularity: What a block is. "One number a block" is a scalar for `"global"`, a vector for
            `"leaf"`, and a tree like the params for `"coordinate"`. By default it is that of the
            inner parts, or `"global"` if they differ.
        takes_discount: Whether `step` applies `feedback.discount` to what it keeps of gradients.
            Under `memory`, a state with floats of its own must say so.

    Examples:
        >>> part = ol.as_part(ol.unit_ball())
        >>> def step(state, feedback):
        ...     return part.step(state, feedback.but(grads=-feedback.grads))
        >>> ascent = ol.reduction("ascent", part, part.init, step)
        >>> print(f"{ol.play(ascent, jnp.ones(3)).params:.1f}")
        1.0
    """
    parts = () if inner is None else tuple(inner) if isinstance(inner, Sequence) else (inner,)
    if not (parts or inner is None) or not all(isinstance(part, Part) for part in parts):
        raise TypeError(f"`inner` must be what `as_part` gave, or a list of those, got {inner!r}.")
    if not (isinstance(bound, str | None) or callable(bound)):
        raise TypeError(f"`bound` must be a function of the facts and a distance, got {bound!r}.")
    blocks = blocks_of(granularity or (parts[0].granularity if parts else UNSTATED))
    if granularity is None and not all(blocks.same_as(part.granularity) for part in parts):
        blocks = GLOBAL
    is_hinted = any(part.needs_hints for part in parts) if needs_hints is None else needs_hints
    for part in parts:
        if part.needs_hints and not is_hinted and initial_hint_of(part) is not None:
            raise ValueError(
                f"Give `initial_hint` to the reduction that makes the hints, not to `{part}`."
            )

    def checked_init(params: Tree) -> Any:
        state = init(params if isinstance(init, Unwidened) else trees.widen(params))
        if not hasattr(state, "point"):
            raise TypeError(f"The state of `{name}` needs a method `point()`.")
        return state

    def checked_step(state: Any, feedback: Feedback) -> tuple[Tree, Any]:
        if is_hinted and feedback.next_hint is None:
            raise ValueError(
                f"`{whole}` needs hints. Wrap it in `leash(...)` or `remove_hints(...)`, or pass "
                "`next_hint=`, a bound on the next gradient, to `update`."
            )
        if feedback.discount is not None and not takes_discount:
            own = jax.tree.leaves(trees.children(state), lambda node: hasattr(node, "point"))
            if any(map(trees.is_inexact, own)):
                raise ValueError(
                    f"`memory` cannot fade `{name}`. Its step must apply the `discount` to what it "
                    "keeps of gradients, and say so with `takes_discount=True`."
                )
        if not feedback._blocks.same_as(blocks):
            feedback = feedback.but(grads=feedback.grads, _blocks=blocks)
        increment, new = step(state, feedback)
        return increment, unless_skipped(feedback, new, state)

    whole = Part(name, parts, checked_init, checked_step, bound, is_hinted, blocks, takes_discount)
    norm_of = partial((LEAVES if blocks.kind == "coordinate" else blocks).dual_norm, branches=True)
    rule = partial(play_round, whole)
    return transformation(name, checked_init, rule, whole, norm_of)
