"""A tracked run's regret, beside what the theory promised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._guarantee.cocob import TrackedCocob
from optax_leashed._guarantee.record import recipe_of
from optax_leashed._guarantee.tracking import Ledger, TrackedState
from optax_leashed._guarantee.witness import has_one_first_hint, witnessed
from optax_leashed._numerics.arguments import check_optional
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import is_spent, or_else
from optax_leashed._numerics.trees import Tree, broadcast, leaf_sizes
from optax_leashed._protocol import Facts
from optax_leashed._protocol.states import (
    children,
    find_all,
    learner_states,
    leaves_at,
    offers,
    only,
    unwrapped,
)


class Certificate(NamedTuple):
    regret: jax.Array
    bound: jax.Array
    excess_loss: jax.Array


def _conversion(node: Any, tracked: TrackedState) -> dict[str, Any]:
    """The figures of the part that weighted the tracked gradients, if one did."""
    holder = next(child for child in children(node) if find_all(child, TrackedState))
    if not (offers(node, "figures") and "total_weight" in node.figures()):
        return {} if holder is tracked else _conversion(holder, tracked)
    if holder is not tracked:
        raise ValueError(
            "The tracked part is not all that `online_to_batch` or `with_fading` drives, so its "
            "regret says nothing of theirs. Track the whole: `track_regret(online_to_batch(...))`."
        )
    return node.figures()


def certificate(
    state: Any,
    *,
    radius: ArrayLike | None = None,
    comparator: Tree | None = None,
    params: Tree | None = None,
) -> Certificate:
    """What was this run's linearised regret, and what did the theory promise?

    Ask about one `comparator`, or about the worst one within `radius` of the start. It works
    under `jit` and `vmap`. Under `constrain`, the promise covers feasible comparators only.

    Args:
        state: A state that holds one `track_regret`, however chained or wrapped.
        radius: A distance from the start, in the optimizer's norm. With several blocks (leaves
            or coordinates), each may be this far away.
        comparator: A tree like the params.
        params: The current params, which `comparator` needs: the state has no copy of the start.
            `online_to_batch` and `leashed_cocob` have, and ignore them.

    Returns:
        A named tuple. `regret` is the sum of <g_t, w_t - comparator>, and `bound` is the proven
        limit on it for these gradients. `excess_loss` is `regret` a step: on a convex loss, the
        uniform average of the iterates is at most that much worse than the comparator. With
        sampled gradients this holds in expectation, for a comparator fixed beforehand. If the
        regret left the float range, all three are infinite. So is `excess_loss` until a step has
        been taken: a skipped one does not count.

        Under `online_to_batch` and for `leashed_cocob`, w_t is the iterate, the sum has weights
        of mean 1, and `excess_loss` speaks of `eval_params`. It and `bound` are infinite if
        anything else moved the params, and after `total_steps`. All three include what rounding has
        cost. With `memory`, the weights add up to that, and fade with age.

        Under `with_fading`, the sum is discounted: the last round has weight 1. `excess_loss` is
        then the most by which the recent losses, in a mean with those weights, exceed the
        comparator's.

    Examples:
        >>> tx = ol.track_regret(ol.leashed())
        >>> run = ol.play(tx, lambda t, w: jnp.sign(w - 3.0), start=1.0, steps=1000)
        >>> regret, bound, _ = ol.certificate(run.state, comparator=3.0, params=run.params)
        >>> print(jnp.isclose(regret, run.regret(3.0)[-1], rtol=1e-3), regret < bound)
        True True
    """
    state = unwrapped(learner_states(state))
    found: list[Any] = [*find_all(state, TrackedState), *find_all(state, TrackedCocob)]
    if not found:
        raise ValueError("This run was not tracked. Wrap the optimizer in `track_regret(...)`.")
    if (radius is None) == (comparator is None):
        raise ValueError("Pass either `radius=` or `comparator=`.")
    tracked = only(found, "tracked optimizers")
    check_optional("radius", radius, at_least=0)
    if isinstance(tracked, TrackedCocob):
        if comparator is None:
            return Certificate(*tracked.certify(None, radius))
        offset = optax.tree.sub(leaves_at(tracked.start, comparator, "comparator"), tracked.start)
        return Certificate(*tracked.certify(offset, None))
    if (recipe := recipe_of(tracked.terms)) is None:
        raise ValueError(
            "This state has lost its bound: pass it through `upgrade(state, tx, params)`."
        )
    point, batch = tracked.point(), _conversion(state, tracked)
    memory = batch.get("memory", jnp.inf)
    if "start" in batch:
        params, point = batch["start"], optax.tree.zeros_like(point)
    blocks, bound = recipe.blocks(tracked.terms), recipe.bound(tracked.terms)
    total, ledger, scatter = tracked.gradient_sum.value, tracked.ledger, tracked.scatter
    is_alone = not recipe.truncates or has_one_first_hint(
        tracked.inner, ledger.hint, recipe.needs_hints
    )
    off_mean: Any  # how far the comparator is from the mean of the points played

    if radius is not None:
        distance = broadcast(radius, ledger.hint)
        gain = jax.tree.map(jnp.multiply, distance, blocks.dual_norm(total))
        off_mean = scatter and GLOBAL.norm(scatter.mean) + distance
    elif params is None:
        raise ValueError("`comparator=` needs `params=`, the current params.")
    else:
        gap = optax.tree.sub(
            leaves_at(total, comparator, "comparator"), leaves_at(total, params, "params")
        )
        offset = optax.tree.add(gap, point)
        distance = blocks.norm(offset)
        gain = optax.tree.scale(-1, blocks.inner(total, offset))
        off_mean = scatter and GLOBAL.norm(optax.tree.sub(scatter.mean, offset))

    figures = witnessed(tracked.inner, ledger.hint)
    if scatter:
        figures["scatter"] = scatter.variance + off_mean**2

    def block_bound(r: jax.Array, *fields: jax.Array) -> jax.Array:
        at, exact = Ledger(*fields[: len(ledger)]), fields[len(ledger) :]
        is_void, hint = jnp.isinf(at.reach), jnp.where(at.hint > 0, at.hint, 1)
        first_hint = jnp.where(is_spent(at.first_hint), 0, at.first_hint)
        facts = Facts(
            steps=tracked.steps.astype(r.dtype),
            hint=hint,
            first_hint=jnp.where(at.first_hint > 0, first_hint, hint),
            norms=at.norms,
            squares=at.squares,
            reach=jnp.where(is_void, 0, at.reach),
            memory=memory,
            leaf_sizes=leaf_sizes(total),
            exact=dict(zip(figures, exact, strict=True)),
        )
        promised = bound(recipe.placed(facts, is_alone), r, unbroken=True)
        # Before the first hint there is no theorem to speak of, and no need of one.
        has_stood_still = (at.first_hint == 0) & (at.loss == 0) & ~jnp.isinf(promised)
        promised = jnp.where(has_stood_still, at.hint * r * at.norms, promised)
        return jnp.where(is_void | jnp.isnan(promised), jnp.inf, promised)

    regret = GLOBAL.sum(optax.tree.add(ledger.loss, gain))
    promised = GLOBAL.sum(jax.tree.map(block_bound, distance, *ledger, *figures.values()))
    steps = jnp.maximum(tracked.steps, 1).astype(regret.dtype)
    slip, has_lapsed = batch.get("slip", 0), batch.get("has_lapsed", False)
    regret, promised = regret + slip, promised + jnp.abs(slip)
    total_weight = or_else(batch.get("total_weight", steps), 1)
    # With no leash, a lucky run's bets outgrow any float. Then nothing is known, or promised.
    regret, promised = (jnp.where(jnp.isfinite(regret), x, jnp.inf) for x in (regret, promised))
    unit = batch.get("unit_weight", total_weight / jnp.minimum(steps, memory))
    return Certificate(
        regret / unit,
        jnp.where(has_lapsed, jnp.inf, promised / unit),
        jnp.where(has_lapsed | (tracked.steps == 0), jnp.inf, regret / total_weight),
    )
