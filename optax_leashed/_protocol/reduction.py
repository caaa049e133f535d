"""Makes a learner, of its own or from others."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from optax_leashed._numerics.blocks import GLOBAL, Blocks, Granularity, named_blocks
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol.adapter import Learner, transformation
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, Bound, Facts, Theorem, proof
from optax_leashed._protocol.part import Part, Step


@dataclasses.dataclass(frozen=True)
class _SumOverBlocks:
    """The facts of all the params limit those of each block, as `r` does its comparator."""

    granularity: Granularity

    def __call__(self, facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
        if (sizes := facts.leaf_sizes) is None:
            raise ValueError("This bound depends on the number of blocks: pass `params=`.")
        count = len(sizes) if self.granularity == "leaf" else sum(sizes)
        if count > 1 and not inner.needs_hints:
            facts = facts.but(first_hint=UNKNOWN_FIRST_HINT)
        return float(count) * inner(facts, r)


def _bound_in(blocks: Blocks, part: Part, name: str) -> Bound | str:
    """The bound of `part`, for one of these blocks."""
    if part.traits.get("fades") and not isinstance(part._bound, str):
        return f"`{part.name}` bounds only discounted regret: make it outermost, or track it alone"
    if blocks.same_as(part.blocks):
        return part._bound
    gap = f"`{name}` needs a bound for {blocks}, but `{part.name}` has one for {part.blocks}"
    adds_up = blocks.same_as(GLOBAL) and part.blocks.p is None
    theorem = _SumOverBlocks(part.blocks.granularity) if adds_up else gap
    return proof(name, theorem, [part._bound], part.needs_hints)


def _inherited(parts: Sequence[Part]) -> dict[str, Any]:
    traits = {name: value for part in reversed(parts) for name, value in part.traits.items()}
    # The first hint is that of the part which takes ours.
    leader = next(iter(sorted(parts, key=lambda part: not part.needs_hints)), None)
    return traits | {"initial_hint": leader and leader.traits.get("initial_hint")}


def reduction(
    name: str,
    inner: Part | Sequence[Part] | None,
    init: Callable[[Tree], Any],
    step: Step,
    *,
    bound: Theorem | str | None = None,
    needs_hints: bool | None = None,
    blocks: Granularity | Blocks | None = None,
    traits: Mapping[str, Any] | None = None,
    commits: bool = False,
    tracked: Callable[[Callable[[Any], Any]], Any] | None = None,
) -> Learner:
    """Makes a stackable Optax transformation from a rule. The package's own are made so.

    The result skips bad gradients, and handles dtypes, sharding and leaves with no gradient. Your
    state is a pytree, such as a named tuple, that holds the inner states and has a method
    `point()`, as in `Part`. The manual's page "Your own parts" lists the methods by which it can
    also give diagnostics, an average, or exact figures for its bound.

    Args:
        name: For error messages.
        inner: What `as_part` gave for the learner that you drive, a list for several, or `None`.
        init: From the params to your first state.
        step: From your state and a `Feedback` to the increment of `point()` and the new state.
        bound: Your theorem, or a string that says why you have none. `bound(facts, r,
            *inner_bounds)` gives the most regret of one block against any comparator within `r`
            of the start. Call an inner bound as `inner_bound(facts, r)`, with `Facts` that are
            true of that learner. Add `unbroken=True` if it played one run, with no restart, of
            which `facts.exact` is true too. Bind hyperparameters with `jax.tree_util.Partial`, so
            that they may be traced.
        needs_hints: By default, whether an inner part does. Pass `False` if you make them up.
        blocks: `"global"`, `"leaf"`, `"coordinate"`, or the `blocks` of a part. By default those
            of the inner parts, or `"global"` if they differ.
        traits: What outer parts should know, beside what the inner ones have declared. That page
            lists the traits which the package reads.
        commits: Say `True` if `step` itself changes nothing when `feedback.is_skipped`: it writes
            its own fields with `feedback.commit`, and its increment is then 0. The inner parts
            already do. It lets XLA overwrite large arrays in place.
        tracked: If your guarantee is an inner part's regret: a function that is given
            `track_regret`, and builds this transformation again with that part wrapped in it.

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
    parts = [] if inner is None else list(inner) if isinstance(inner, Sequence) else [inner]
    if not (parts or inner is None) or not all(isinstance(part, Part) for part in parts):
        raise TypeError(f"`inner` must be what `as_part` gave, or a list of those, got {inner!r}.")
    if blocks is None:
        are_alike = parts and all(part.blocks.same_as(parts[0].blocks) for part in parts)
        blocks = parts[0].blocks if are_alike else GLOBAL
    elif not isinstance(blocks, Blocks):
        blocks = named_blocks(blocks, "blocks")
    if needs_hints is None:
        needs_hints = any(part.needs_hints for part in parts)
    for part in parts:
        if part.needs_hints and not needs_hints and part.traits.get("initial_hint") is not None:
            raise ValueError(
                f"Give `initial_hint` to the reduction that makes the hints, not to `{part.name}`."
            )
    declared = {**_inherited(parts), **(traits or {})}
    known = {key: value for key, value in declared.items() if not (value is None or value is False)}

    def checked_init(params: Tree) -> Any:
        state = init(params)
        if not callable(getattr(state, "point", None)):
            raise TypeError(f"The state of `{name}` needs a method `point()`. See `Part`.")
        return state

    whole = proof(name, bound, [_bound_in(blocks, part, name) for part in parts], needs_hints)
    title = f"{name}({', '.join(part.name for part in parts)})" if parts else name
    return transformation(
        Part(title, checked_init, needs_hints, blocks, known, step, whole, commits, tracked)
    )
