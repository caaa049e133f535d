"""Puts a stack's theorems together, and asks them what they promise before a run."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._certificate import cocob
from optax_leashed._core import protocol, trees
from optax_leashed._core.arguments import check_range
from optax_leashed._core.arrays import like, ratio
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.foreign import as_part
from optax_leashed._core.protocol import UNKNOWN_FIRST_HINT, Bound, Facts, Part
from optax_leashed._paper import online_to_batch
from optax_leashed._paper.fading import discount_of
from optax_leashed._paper.remove_hints import with_first_hint


def _over_blocks(
    facts: Facts, r: jax.Array, inner: Bound, *, params: Any = None, **kind: None
) -> Any:
    """The facts of all the params limit those of each block, as `r` does its comparator."""
    if params is None:
        raise ValueError("This bound depends on the number of blocks: pass `params=`.")
    count = len(jax.tree.leaves(params)) if "leaf" in kind else optax.tree.size(params)
    if count > 1 and not inner.needs_hints:
        facts = facts.but(first_hint=UNKNOWN_FIRST_HINT)
    return float(count) * inner(facts, r)


def _of_a_learner(facts: Facts, r: jax.Array, given: Bound) -> jax.Array:
    """With no hints it never sees `size`, which under `dimension_free` is not its gradient's."""
    unknown = facts.but(first_hint=UNKNOWN_FIRST_HINT)
    return given(with_first_hint(facts, None) if given.needs_hints else unknown, r)


def bound_of(part: Part, whole: Any) -> Bound:
    """Raises an error that names the innermost gap in the proof of `whole`, if there is one."""

    def refuse(gap: str) -> ValueError:
        return ValueError(f"No regret bound is known for `{whole}`: {gap}.")

    def fitted(inner: Part) -> Bound:
        bound, ours, theirs = bound_of(inner, whole), part.granularity, inner.granularity
        # Each block of the ball is one coordinate to the magnitude.
        is_magnitude = part.name == "dimension_free" and inner is part.inner[0]
        is_scalar = theirs.kind == "coordinate" or ours.kind == "global"
        if ours.same_as(theirs) or (is_magnitude and is_scalar):
            return bound
        if not ours.same_as(GLOBAL) or theirs.p is not None:
            raise refuse(
                f"`{part.name}` needs a bound for {ours}, but `{inner}` has one for {theirs}"
            )
        return Bound(Partial(_over_blocks, **{str(theirs.kind): None}), (bound,), inner.needs_hints)

    if part.name == "with_fading" and part is not whole:
        raise refuse(
            f"`{part}` bounds only discounted regret: make it outermost, or track it alone"
        )
    inner, theorem = tuple(map(fitted, part.inner)), part.bound
    if not callable(theorem):
        raise refuse(theorem or f"`{part.name}` states none")
    theorem = theorem if isinstance(theorem, Partial) else Partial(theorem)
    bound = Bound(theorem, inner, part.needs_hints)
    if part.name == "learner":
        return Bound(Partial(_of_a_learner), (bound,), part.needs_hints)
    return bound


def made_up() -> tuple[Facts, jax.Array]:
    """A run and a distance, on which to try a theorem."""
    limits = {"steps": 99, "hint": 3, "first_hint": 2, "norms": 40, "squares": 30, "reach": 5}
    return Facts(**jax.tree.map(jnp.float32, limits)), jnp.float32(0.7)


def _only_hands_on(bound: Bound) -> bool:
    """Whether its theorem is just `inner(facts, r)`."""
    (facts, r), answer = made_up(), jnp.zeros(())
    echo = Partial(lambda told, distance: answer if told is facts and distance is r else answer + 0)
    inner = [Bound(echo, (), each.needs_hints) for each in bound.inner]
    return len(inner) == 1 and bound.theorem(facts, r, *inner) is answer


def told(bound: Bound, **known: Any) -> Bound:
    """Gives each of the package's theorems what it names of `known`.

    A theorem of the user's may restart its inner part or move its points. So beneath one, the first
    hint is only a limit, and the scatter is unknown.
    """
    theorem, names = bound.theorem, []
    if getattr(theorem.func, "__module__", "").startswith("optax_leashed."):
        names = [name for name in inspect.signature(theorem.func).parameters if name in known]
    elif not _only_hands_on(bound):
        known = known | {"is_exact": False, "scatter": None}
    keywords = theorem.keywords | {name: known[name] for name in names}
    theorem = Partial(theorem.func, *theorem.args, **keywords)
    return Bound(theorem, tuple(told(inner, **known) for inner in bound.inner), bound.needs_hints)


def source_of(tx: Any) -> Any:
    """A `Part`, or the options of `leashed_cocob` or `online_to_batch`."""
    if not hasattr(tx, "source"):
        raise ValueError(
            "No regret bound is known for a transformation from outside optax_leashed. For a "
            "chain, pass its last stage alone: `optax.chain(..., track_regret(leashed()))`."
        )
    if isinstance(tx.source, cocob.Options):
        return cocob.proven(tx.source)
    return tx.source if isinstance(tx.source, online_to_batch.Conversion) else as_part(tx)


def regret_bound(
    tx: optax.GradientTransformation,
    radius: ArrayLike,
    *,
    steps: ArrayLike,
    max_gradient: ArrayLike,
    first_gradient: ArrayLike | None = None,
    max_distance: ArrayLike | None = None,
    params: optax.Params | None = None,
) -> jax.Array:
    """The most regret that `tx` can suffer against any point within `radius` of its start.

    This is the worst case over all streams, with the regret weighted as in `certificate`. With
    several blocks (leaves or coordinates), the bound is for one block: add them up. It works under
    `jit`, and elementwise on arrays.

    Args:
        tx: A stack whose parts all have proofs. Any other raises a `ValueError` that says why.
        radius: The comparator's distance from the start. Under `constrain`, it must be feasible.
        steps: The number of rounds.
        max_gradient: A bound on each gradient's dual norm; for a bettor, the last hint. The
            coordinates of `leashed_cocob` share hints, so bound them all.
        first_gradient: The norm of the first gradient that is not 0; for `coin_betting`, the
            first hint. Needed unless `tx` has an `initial_hint`, which `as_printed` must have.
            `leashed_cocob`, `tanh_betting` and any stack with `memory` do without.
        max_distance: The furthest a point played can be from the start. Needed by `bounded`
            and `remove_hints`, which have no leash.
        params: The params at the start. Needed by `with_guarantee`, unless it was given a `k`, and
            where `constrain` joins several blocks into one.

    Examples:
        >>> limits = dict(steps=10**6, max_gradient=1.0, first_gradient=1.0)
        >>> print(f"{ol.regret_bound(ol.leashed(), 10.0, **limits) / 10**6:.2f} a step")
        0.31 a step
    """
    given = {"radius": radius, "steps": steps, "max_gradient": max_gradient}
    for name, value in {**given, "max_distance": max_distance}.items():
        if value is not None and getattr(value, "ndim", 0) == 0:
            check_range(name, value, at_least=0)
    r, rounds, largest = (jnp.asarray(value, float) for value in given.values())
    if isinstance(source := source_of(tx), cocob.Options):
        return cocob.promise(source, r, rounds, largest)

    if isinstance(part := source, Part):
        memory = source.bound.keywords["memory"] if part.name == "with_fading" else None
    else:
        theorem, memory = partial(online_to_batch.theorem, source), source.memory
        part = replace(source.part, name="online_to_batch", inner=(source.part,), bound=theorem)
    bound, first = bound_of(part, part), UNKNOWN_FIRST_HINT
    initial_hint = protocol.initial_hint_of(part)
    if first_gradient is not None:
        has_hints = any(each.needs_hints for each in protocol.stack_of(part))
        if has_hints and initial_hint is None and getattr(first_gradient, "ndim", 0) == 0:
            check_range("first_gradient", first_gradient, above=0)
        first = jnp.asarray(first_gradient, float)
    hint = jnp.maximum(largest, first if initial_hint is None else initial_hint)
    size = ratio(largest, hint)
    reach: Any = jnp.inf if max_distance is None else like(max_distance, r)
    sums = {"steps": rounds, "norms": rounds * size, "squares": rounds * size**2}
    facts = Facts(hint=jnp.where(hint > 0, hint, 1), first_hint=first, reach=reach, **sums)

    discount = None if memory is None else discount_of(like(memory, r))
    start = trees.widen(trees.numbers_only(params))
    norm = None if start is None else GLOBAL.norm(trees.finite_part(start))
    known = {"is_exact": source is part, "discount": discount, "params": start, "start_norm": norm}
    promised = told(bound, **known)(facts, r)
    return jnp.where(hint > 0, jnp.where(jnp.isnan(promised), jnp.inf, promised), 0)
