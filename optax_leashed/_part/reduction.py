"""Makes a learner from other learners."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from optax_leashed._numerics.blocks import GLOBAL, Blocks, Granularity, named_blocks
from optax_leashed._numerics.trees import Tree
from optax_leashed._part.adapter import Learner, transformation
from optax_leashed._part.facts import UNKNOWN_FIRST_HINT, Facts
from optax_leashed._part.feedback import Feedback
from optax_leashed._part.part import Part, Traits
from optax_leashed._part.proof import Bound, NoProof, Theorem, proof


@dataclasses.dataclass(frozen=True)
class _SumOverBlocks:
    """The facts of all the params limit those of each block, as `r` does its comparator."""

    granularity: Granularity

    def __call__(self, facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
        if (sizes := facts._leaf_sizes) is None:
            raise ValueError("This bound depends on the number of blocks: pass `params=`.")
        count = len(sizes) if self.granularity == "leaf" else sum(sizes)
        if count > 1 and not inner.needs_hints:
            facts = facts.but(first_hint=UNKNOWN_FIRST_HINT)
        return float(count) * inner(facts, r)


def _bound_in(blocks: Blocks, part: Part, name: str) -> Bound | NoProof:
    """The bound of `part`, for one of these blocks."""
    if blocks.same_as(part.blocks):
        return part._bound
    if blocks.same_as(GLOBAL) and part.blocks.p is None:
        return proof(
            name,
            _SumOverBlocks(part.blocks.granularity),
            [part._bound],
            needs_hints=part.needs_hints,
        )
    gap = NoProof(
        f"`{name}` needs a bound for {blocks}, but `{part.name}` has one for {part.blocks}"
    )
    return proof(name, gap, [part._bound])


def _joint_traits(parts: Sequence[Part]) -> Traits:
    def joint(values: Sequence[Any]) -> Any:
        return next((v for v in values if v is not None and v is not False), values[0])

    traits = Traits(*map(joint, zip(*(part._traits for part in parts), strict=True)))
    leader = next((part for part in parts if part.needs_hints), parts[0])
    hint = leader._traits.initial_hint
    return traits._replace(initial_hint=hint, fit_to_dtypes=None, if_skipped=None, with_inner=None)


def reduction(
    name: str,
    inner: Part | Sequence[Part],
    init: Callable[[Tree], Any],
    step: Callable[[Any, Feedback], tuple[Tree, Any]],
    *,
    bound: Theorem | NoProof | None = None,
    needs_hints: bool | None = None,
    blocks: Granularity | Blocks | None = None,
) -> Learner:
    """Makes a stackable Optax transformation from a rule for driving other learners.

    The result skips bad gradients, and handles dtypes, sharding and leaves with no gradient. Your
    state is a pytree, such as a named tuple, that holds the inner states and has a method
    `point()`, as in `Part`. If it has a method `diagnostics()`, the dict that it returns joins
    those of the inner parts in `diagnostics`.

    Args:
        name: For error messages.
        inner: What `as_part` gave for the learner that you drive, or a list for several.
        init: From the params to your first state.
        step: From your state and a `Feedback` to the increment of `point()` and the new state.
        bound: Your theorem, if you have one: `bound(facts, r, *inner_bounds)` gives the most
            regret of one block against any comparator within `r` of the start. Call an inner
            bound as `inner_bound(facts, r)`, with `Facts` that are true of that learner. Bind
            hyperparameters with `jax.tree_util.Partial`, so that they may be traced.
        needs_hints: By default, whether an inner part does. Pass `False` if you make them up.
        blocks: `"global"`, `"leaf"`, `"coordinate"`, or the `blocks` of a part. By default those
            of the inner parts, or `"global"` if they differ.

    Examples:
        >>> from typing import Any, NamedTuple
        >>> class Halved(NamedTuple):
        ...     inner: Any
        ...     def point(self):
        ...         return optax.tree.scale(0.5, self.inner.point())
        >>> def halved_bound(facts, r, inner):
        ...     return inner(facts.but(reach=2 * facts.reach), 2 * r) / 2
        >>> def halved(inner):
        ...     part = ol.as_part(inner)
        ...     def step(state, feedback):
        ...         increment, new = part.step(state.inner, feedback)
        ...         return optax.tree.scale(0.5, increment), Halved(new)
        ...     init = lambda params: Halved(part.init(params))
        ...     return ol.reduction("halved", part, init, step, bound=halved_bound)
        >>> run = ol.play(ol.track_regret(halved(ol.unit_ball())), -jnp.ones(8))
        >>> regret, bound, _ = ol.certificate(run.state, radius=0.5)
        >>> print(f"{run.params:.1f} {regret:.1f} {bound:.1f}")
        0.5 0.5 4.0
    """
    parts = list(inner) if isinstance(inner, Sequence) else [inner]
    if not parts or not all(isinstance(part, Part) for part in parts):
        raise TypeError(f"`inner` must be what `as_part` gave, or a list of those, got {inner!r}.")
    if blocks is None:
        are_alike = all(part.blocks.same_as(parts[0].blocks) for part in parts)
        blocks = parts[0].blocks if are_alike else GLOBAL
    elif not isinstance(blocks, Blocks):
        blocks = named_blocks(blocks, "blocks")
    if needs_hints is None:
        needs_hints = any(part.needs_hints for part in parts)
    for part in parts:
        if part.needs_hints and not needs_hints and part._traits.initial_hint is not None:
            raise ValueError(
                f"Give `initial_hint` to the reduction that makes the hints, not to `{part.name}`."
            )

    def checked_init(params: Tree) -> Any:
        state = init(params)
        if not callable(getattr(state, "point", None)):
            raise TypeError(f"The state of `{name}` needs a method `point()`. See `Part`.")
        return state

    whole = proof(
        name, bound, [_bound_in(blocks, part, name) for part in parts], needs_hints=needs_hints
    )
    title = f"{name}({', '.join(part.name for part in parts)})"
    return transformation(
        Part(title, checked_init, step, whole, blocks, needs_hints, _joint_traits(parts))
    )


def with_traits(tx: Learner, **traits: Any) -> Learner:
    return transformation(dataclasses.replace(tx.part, _traits=tx.part._traits._replace(**traits)))
