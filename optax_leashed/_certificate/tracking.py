"""Follows a run of a stack, so that its regret can be set beside its bound.

`certificate` is given only a state. The hyperparameters are arrays in it. No checkpoint could hold
the theorems, so they belong to its tree structure: they ride on the keys of those arrays.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._certificate import average
from optax_leashed._certificate.bounds import bound_of, made_up, source_of, told
from optax_leashed._certificate.ledger import TRUNCATING, Ledger, Scatter, lapses, recorded
from optax_leashed._core import protocol, trees
from optax_leashed._core.arrays import Sum, like
from optax_leashed._core.blocks import Blocks
from optax_leashed._core.protocol import Bound, Facts, Feedback, Part
from optax_leashed._core.trees import Tree
from optax_leashed._paper.fading import with_fading
from optax_leashed._paper.guarantee import GuaranteeState, without_bases
from optax_leashed._paper.online_to_batch import Conversion


class Rounding(NamedTuple):
    """The params are the start, plus the point w, plus what adding the updates has rounded."""

    expected_params: Tree  # stands in for the params when `update` is not given them
    error: Tree
    loss: jax.Array  # the sum of <g, error>
    epsilon: jax.Array  # of the params' floats

    def after(self, w: Tree, next_w: Tree, increment: Tree, feedback: Feedback) -> "Rounding":
        params = self.expected_params if feedback.params is None else feedback.params
        expected = protocol.applied(feedback, params, increment)
        moved = trees.finite_part(optax.tree.sub(expected, params))
        lost = optax.tree.sub(moved, optax.tree.sub(next_w, w))
        loss = self.loss * (1 if feedback.discount is None else feedback.discount)
        loss += feedback.dot(feedback.grads, self.error)
        epsilons = [float(jnp.finfo(x).eps) for x in jax.tree.leaves(feedback._round.dtypes)]
        error, epsilon = optax.tree.add(self.error, lost), like(max(epsilons, default=0), loss)
        return Rounding(trees.finite_part(expected), error, loss, epsilon)


class TrackedState(NamedTuple):
    terms: dict[str, jax.Array]  # the hyperparameters
    steps: jax.Array
    ledger: Ledger
    gradient_sum: Sum
    scatter: Scatter | None  # only for the centred learner
    rounding: Rounding
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def proof(self) -> tuple[Bound, Blocks]:
        if not isinstance(key := next(iter(self.terms)), _Key):
            raise ValueError(
                "This state has lost its bound: pass it through `upgrade(state, tx, params)`."
            )
        treedef, names, kind, is_l2 = key.recipe
        bound, p = treedef.unflatten(self.terms[name] for name in names)
        return bound, Blocks(kind, None if is_l2 else p["block_norm"])


class _Key(str):
    """Checkpoints see a plain string. JAX sees the recipe too, so no cache mixes two stacks up."""

    recipe: Any
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        is_same_recipe = getattr(other, "recipe", self.recipe) == self.recipe
        return super().__eq__(other) is True and is_same_recipe

    def __ne__(self, other: object) -> bool:
        return not self == other


def _terms(bound: Bound, blocks: Blocks) -> dict[_Key, Any]:
    """The hyperparameters, named as their theorems' arguments. A second `k` is `k_2`."""
    norm = {"block_norm": 2.0 if blocks.p is None else blocks.p}
    leaves, treedef = jax.tree.flatten_with_path((bound, norm))
    terms, seen = {}, collections.Counter[str]()
    for path, value in leaves:
        name = path[-1].key if isinstance(path[-1], jax.tree_util.DictKey) else "constant"
        seen[name] += 1
        terms[_Key(f"{name}_{seen[name]}" if seen[name] > 1 else name)] = value
    for key in terms:
        key.recipe = treedef, tuple(map(str, terms)), blocks.kind, blocks.p is None
    return terms


def evaluated(
    bound: Bound, state: TrackedState, facts: Facts, r: jax.Array, **known: Any
) -> jax.Array:
    """The ledger's first hint and reach go to the parts at which they were measured."""
    if trees.outermost(state.inner, TRUNCATING):
        known["measured"] = {"first_hint": facts.first_hint, "reach": facts.reach}
        first = facts.first_hint if bound.needs_hints else protocol.UNKNOWN_FIRST_HINT
        facts = facts.but(first_hint=first, reach=jnp.inf)
    if guarantees := trees.outermost(state.inner, GuaranteeState):
        known["start_norm"] = jnp.array([each.start_norm for each in guarantees]).max()
    return told(bound, params=state.gradient_sum.value, **known)(facts, r)


def _changes(state: TrackedState, bound: Bound, terms: dict[_Key, Any]) -> list[jax.Array]:
    """Whether each hyperparameter differs from the one that the run began with."""
    pairs = [(state.terms.get(str(name)), value) for name, value in terms.items()]
    found = [jnp.any(old != like(new, old)) for old, new in pairs if old is not None]
    if isinstance(next(iter(state.terms)), _Key) and state.terms.keys() != terms.keys():
        # A function made anew may hold hyperparameters of its own, which only its value shows.
        then, now = (evaluated(each, state, *made_up()) for each in (state.proof()[0], bound))
        found.append(~jnp.isclose(then, now, rtol=1e-5, atol=0))
    return found


@trees.leafwise
def _added(value: jax.Array, carry: jax.Array, grad: jax.Array, *, discount: jax.Array) -> Sum:
    return Sum(value, carry).times(discount).plus(grad)


def _tracked(part: Part) -> Any:
    bound, blocks = bound_of(part, str(part)), part.granularity
    terms = _terms(bound, blocks)

    @protocol.Unwidened
    def init(given: Tree) -> TrackedState:
        params = trees.widen(given)
        value, carry, mean, error = (optax.tree.zeros_like(params) for _ in range(4))
        variance, *scalars = trees.scalars(params, 0, 0, 0)
        state = TrackedState(
            terms={key: jnp.array(x, variance.dtype) for key, x in terms.items()},
            steps=trees.counter(),
            ledger=Ledger(*(blocks.zeros(params) for _ in Ledger._fields)),
            gradient_sum=Sum(value, carry),
            scatter=Scatter(mean, variance) if protocol.holds(part, "centred_betting") else None,
            rounding=Rounding(trees.finite_part(params), error, *scalars),
            inner=part.init(given),
        )
        # A bound that cannot be worked out should fail now, and not after the run.
        jax.eval_shape(lambda: evaluated(bound, state, *made_up()))
        return state

    def step(state: TrackedState, feedback: Feedback) -> tuple[Tree, TrackedState]:
        (increment, inner), point = part.step(state.inner, feedback), state.point()
        states = without_bases((state.inner, inner))
        faults = _changes(state, bound, terms) + lapses(part, states[0], feedback)
        ledger = recorded(state.ledger, part, states, feedback, jnp.array(faults).any())
        discount = 1 if feedback.discount is None else feedback.discount
        return increment, state._replace(
            steps=optax.safe_increment(state.steps),
            ledger=ledger,
            gradient_sum=_added(*state.gradient_sum, feedback.grads, discount=discount),
            scatter=state.scatter and state.scatter.after(point, ledger, feedback),
            rounding=state.rounding.after(point, inner.point(), increment, feedback),
            inner=inner,
        )

    flags: Any = {"bound": protocol.inner_bound, "takes_discount": True}
    tx = protocol.reduction("track_regret", part, init, step, **flags)
    tx.track_average = average.tracked
    return tx


def track_regret(tx: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Records what `certificate` needs. The updates are those of `tx`.

    It keeps four arrays the size of the params, or eight for `online_to_batch`, and nine numbers a
    block. A hyperparameter that changes during the run, or a gradient beyond its hint, voids the
    proof: the bound is then infinite.

    Args:
        tx: A stack whose parts all have proofs. Any other raises a `ValueError` that says why.

    Examples:
        >>> ol.track_regret(ol.leashed_adam())
        Traceback (most recent call last):
        ValueError: No regret bound is known for `tune_scale`: `tune_scale` is a heuristic.
    """
    if isinstance(source := source_of(tx), Conversion):
        source = source._replace(part=_tracked(source.part).source)
    if not isinstance(source, Part):
        return average.tracked(source)
    if source.name == "with_fading":  # the regret is counted inside, where the discount is known
        return with_fading(_tracked(*source.inner), **bound_of(source, source).theorem.keywords)
    return _tracked(source)
