"""A tracked run's regret, beside what the theory promised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._guarantee.bounds import Facts, bound
from optax_leashed._guarantee.tracking import Ledger, TrackedState
from optax_leashed._learners.unit_ball import BallState
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import COORDINATES, GLOBAL, Blocks
from optax_leashed._numerics.trees import Tree, broadcast
from optax_leashed._states import find, find_all, learner_states, leaves_at, only


class Certificate(NamedTuple):
    regret: jax.Array
    bound: jax.Array
    excess_loss: jax.Array


def _blocks(tracked: TrackedState) -> Blocks:
    ball = find(tracked.inner, BallState)
    return COORDINATES if ball is None else ball.blocks()


def certificate(
    state: Any,
    *,
    radius: ArrayLike | None = None,
    comparator: Tree | None = None,
    params: Tree | None = None,
) -> Certificate:
    """What was this run's linearised regret, and what did the theory promise?

    Ask about one `comparator`, or about the worst one within `radius` of the start. It works
    under `jit` and `vmap`. Under `bounded`, the promise covers feasible comparators only.

    Args:
        state: A state that holds one `track_regret`, however chained or wrapped.
        radius: A distance from the start, in the optimizer's norm. With several blocks (leaves
            or coordinates), each may be this far away.
        comparator: A tree like the params.
        params: The current params, which `comparator` needs: the state has no copy of the start.

    Returns:
        A named tuple. `regret` is the sum of <g_t, w_t - comparator>, and `bound` is the proven
        limit on it for these gradients. `excess_loss` is `regret` a step: on a convex loss, the
        uniform average of the iterates is at most that much worse than the comparator. With
        sampled gradients this holds in expectation, for a comparator fixed beforehand. If the
        regret left the float range, all three are infinite.

    Examples:
        >>> tx = ol.track_regret(ol.leashed())
        >>> run = ol.play(tx, lambda t, w: jnp.sign(w - 3.0), start=1.0, steps=1000)
        >>> regret, bound, _ = ol.certificate(run.state, comparator=3.0, params=run.params)
        >>> print(jnp.isclose(regret, run.regret(3.0)[-1], rtol=1e-3), regret < bound)
        True True
    """
    found = find_all(learner_states(state), TrackedState)
    if not found:
        raise ValueError("This run was not tracked. Wrap the optimizer in `track_regret(...)`.")
    if (radius is None) == (comparator is None):
        raise ValueError("Pass either `radius=` or `comparator=`.")
    tracked = only(found, "tracked optimizers")
    blocks, total, ledger = _blocks(tracked), tracked.gradient_sum.value, tracked.ledger
    scatter = tracked.scatter
    off_mean: Any  # how far the comparator is from the mean of the points played

    if radius is not None:
        check_range("radius", radius, at_least=0)
        distance = broadcast(radius, ledger.hint)
        gain = jax.tree.map(jnp.multiply, distance, blocks.dual_norm(total))
        off_mean = scatter and GLOBAL.norm(scatter.mean) + distance
    elif params is None:
        raise ValueError("`comparator=` needs `params=`, the current params.")
    else:
        gap = optax.tree.sub(
            leaves_at(total, comparator, "comparator"), leaves_at(total, params, "params")
        )
        offset = optax.tree.add(gap, tracked.point())
        distance = blocks.norm(offset)
        gain = optax.tree.scale(-1, blocks.inner(total, offset))
        off_mean = scatter and GLOBAL.norm(optax.tree.sub(scatter.mean, offset))

    def block_bound(r: jax.Array, *fields: jax.Array) -> jax.Array:
        at, steps = Ledger(*fields), tracked.steps.astype(r.dtype)
        spread = at.squares * (scatter.variance + off_mean**2) if scatter else jnp.zeros_like(r)
        is_void = jnp.isinf(at.reach)
        reach = jnp.where(is_void, 0, at.reach)
        facts = Facts(steps, at.first_hint, at.hint, at.norms, at.squares, reach, spread)
        return jnp.where(is_void, jnp.inf, bound(tracked.terms, facts, r))

    regret = GLOBAL.sum(optax.tree.add(ledger.loss, gain))
    promised = GLOBAL.sum(jax.tree.map(block_bound, distance, *ledger))
    # With no leash, a lucky run's bets outgrow any float. Then nothing is known, or promised.
    regret, promised = (jnp.where(jnp.isfinite(regret), x, jnp.inf) for x in (regret, promised))
    return Certificate(
        regret, promised, regret / jnp.maximum(tracked.steps, 1).astype(regret.dtype)
    )
