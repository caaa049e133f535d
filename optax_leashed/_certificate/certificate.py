"""A tracked run's regret, beside what the theory promised."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._certificate import cocob
from optax_leashed._certificate.average import TrackedAverage
from optax_leashed._certificate.ledger import TRUNCATING, Ledger
from optax_leashed._certificate.tracking import TrackedState, evaluated
from optax_leashed._core import devices, trees
from optax_leashed._core.arguments import check_optional
from optax_leashed._core.arrays import is_underflowing, like, or_else
from optax_leashed._core.blocks import COORDINATES, GLOBAL, Blocks
from optax_leashed._core.protocol import Facts
from optax_leashed._core.transformation import learner_states, only
from optax_leashed._core.trees import Tree
from optax_leashed._paper.fading import FadingState, discount_of
from optax_leashed._paper.guarantee import without_bases
from optax_leashed._paper.online_to_batch import BatchState


class Certificate(NamedTuple):
    regret: jax.Array
    bound: jax.Array
    excess_loss: jax.Array


def _against(blocks: Blocks, gradient: Tree, offset: Tree, radius: Any) -> tuple[Tree, jax.Array]:
    """The comparator's distance in each block, and -<gradient, offset>, or the most of that."""
    if radius is None:
        return blocks.norm(offset), -GLOBAL.inner(gradient, offset)
    sizes = blocks.dual_norm(gradient)
    distance = jax.tree.map(lambda size: jnp.zeros_like(size) + like(radius, size), sizes)
    return distance, GLOBAL.inner(distance, sizes)


def _promised(state: TrackedState, offset: Tree, distance: Tree, memory: Any) -> jax.Array:
    """The stack's bound for the facts in its ledger. `memory` is `None` if there is none."""
    (bound, _), ledger, known = state.proof(), state.ledger, dict[str, Any]()
    made = [each.largest_gradient for each in trees.nested(state.inner, TRUNCATING)]
    is_alone = len(made) + bound.needs_hints <= 1  # or the ledger has the least of several
    known["is_exact"] = is_alone and all(trees.same_shapes(each, ledger.hint) for each in made)
    known["discount"] = None if memory is None else discount_of(memory)
    if state.scatter:
        mean, variance = state.scatter
        gap = GLOBAL.norm(mean if offset is None else optax.tree.sub(mean, offset))
        known["scatter"] = variance + (gap + distance if offset is None else gap) ** 2

    def of_a_block(r: jax.Array, *fields: jax.Array) -> jax.Array:
        at = Ledger(*fields)
        hint, is_void = or_else(at.hint, 1), jnp.isinf(at.reach)
        first = jnp.where(is_underflowing(at.first_hint), 0, at.first_hint)
        facts = Facts(
            steps=like(state.steps, r),
            hint=hint,
            first_hint=jnp.where(at.first_hint > 0, first, hint),
            norms=at.norms,
            squares=at.squares,
            reach=jnp.where(is_void, 0, at.reach),
        )
        promised = evaluated(bound, state, facts, r, **known)
        # Before the first hint there is no theorem to speak of, and no need of one.
        has_stood_still = (at.first_hint == 0) & (at.loss == 0) & ~jnp.isinf(promised)
        promised = jnp.where(has_stood_still, at.hint * r * at.norms, promised)
        return jnp.where(is_void, jnp.inf, promised)

    return GLOBAL.sum(jax.tree.map(of_a_block, distance, *ledger))


def _of_a_stack(state: TrackedState, fading: Any, offset: Tree, radius: Any) -> tuple[Any, ...]:
    (_, blocks), total, rounding = state.proof(), state.gradient_sum.value, state.rounding
    distance, gain = _against(blocks, total, offset, radius)
    # The theorem is about the points. The regret is counted at the params, which were rounded.
    rounded = rounding.loss - (0 if offset is None else GLOBAL.inner(total, rounding.error))
    regret = GLOBAL.sum(state.ledger.loss) + gain + rounded
    bound = _promised(state, offset, distance, fading and fading.memory) + jnp.maximum(rounded, 0)
    excess = regret / or_else(fading.total_weight if fading else like(state.steps, regret), 1)
    # Their average is rounded too, and so were these sums.
    sizes = blocks.norm(rounding.expected_params), blocks.norm(state.point()), distance
    doubt = sum(GLOBAL.inner(state.ledger.hint, x) for x in sizes) + 4 * jnp.abs(excess)
    lapses = fading.lapses if fading else 0
    return regret, bound, excess + rounding.epsilon * doubt, state.steps, lapses


def _of_an_average(state: TrackedAverage, offset: Tree, radius: Any) -> tuple[Any, ...]:
    terms, facts, inner = state.terms, state.facts, state.inner
    steps = like(inner.window.steps, state.mean_loss)
    blocks, age = COORDINATES if facts else inner.inner.proof()[1], cocob.age_of(terms, steps)
    distance, gain = _against(blocks, state.mean_gradient, offset, radius)
    if facts:
        bound = GLOBAL.sum(jax.tree.map(partial(cocob.theorem, terms, facts, steps), distance))
        bound = jnp.where(facts.reach > 0, bound, 0)
    else:
        promised, memory = partial(_promised, inner.inner, offset, distance), terms["memory"]
        bound = jnp.where(memory > 0, promised(or_else(memory, 1)), promised(None))
        bound *= age / or_else(inner.total_weight.value, 1)
    excess = state.mean_loss + gain
    return age * excess, bound + age * state.rounding, excess, steps, state.lapses


def _fading_around(state: Any, tracked: TrackedState) -> FadingState | None:
    weighing = trees.nested(state, FadingState | BatchState)
    around = [each for each in weighing if trees.outermost(each, TrackedState)]
    if any(each.inner is not tracked for each in around):
        raise ValueError(
            "The tracked part is not all that `online_to_batch` or `with_fading` drives, so its "
            "regret says nothing of theirs. Track the whole: `track_regret(online_to_batch(...))`."
        )
    return next(iter(around), None)


def _offset(tracked: Any, comparator: Tree, params: Tree) -> Tree:
    """The comparator, measured from the start."""
    if isinstance(tracked, TrackedAverage):
        u = trees.leaves_at(tracked.start, comparator, "comparator")
        return optax.tree.sub(u, tracked.start)
    if params is None:
        raise ValueError("`comparator=` needs `params=`, the current params.")
    u = trees.leaves_at(point := tracked.point(), comparator, "comparator")
    return optax.tree.add(optax.tree.sub(u, trees.leaves_at(point, params, "params")), point)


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
        params: The current params, which `comparator` needs. `online_to_batch` and `leashed_cocob`
            know their start, and ignore them.

    Returns:
        A named tuple. `regret` is the sum of <g_t, w_t - comparator>, and `bound` is the proven
        limit on it for these gradients. `excess_loss` is `regret` a step: on a convex loss, the
        uniform average of the iterates is at most that much worse than the comparator. With
        sampled gradients this holds in expectation, for a comparator fixed beforehand. All three
        include what rounding has cost. The manual's page on the guarantee says when they are
        infinite.

        Under `online_to_batch` and for `leashed_cocob`, the sum has weights that add up to the
        steps, or to `memory` if that is less, and `excess_loss` speaks of `eval_params`. Under
        `with_fading` the last round has weight 1, and `excess_loss` speaks of the weighted mean of
        the recent losses.

    Examples:
        >>> tx = ol.track_regret(ol.leashed())
        >>> run = ol.play(tx, lambda t, w: jnp.sign(w - 3.0), start=1.0, steps=1000)
        >>> regret, bound, _ = ol.certificate(run.state, comparator=3.0, params=run.params)
        >>> print(jnp.isclose(regret, run.regret(3.0)[-1], rtol=1e-3), regret < bound)
        True True
    """
    state = devices.on_device(trees.unwrapped(without_bases(learner_states(state))))
    if not (found := trees.outermost(state, TrackedState | TrackedAverage)):
        raise ValueError("This run was not tracked. Wrap the optimizer in `track_regret(...)`.")
    if (radius is None) == (comparator is None):
        raise ValueError("Pass either `radius=` or `comparator=`.")
    check_optional("radius", radius, at_least=0)
    tracked = only(found, "tracked optimizers")
    offset = None if comparator is None else _offset(tracked, comparator, params)
    if isinstance(tracked, TrackedAverage):
        regret, bound, excess, steps, lapses = _of_an_average(tracked, offset, radius)
    else:
        fading = _fading_around(state, tracked)
        regret, bound, excess, steps, lapses = _of_a_stack(tracked, fading, offset, radius)
    # With no leash, a lucky run's bets outgrow any float. Then nothing is known, or promised.
    is_void = (lapses > 0) | ~jnp.isfinite(regret)
    return Certificate(
        jnp.where(jnp.isfinite(regret), regret, jnp.inf),
        jnp.where(is_void | jnp.isnan(bound), jnp.inf, bound),
        jnp.where(is_void | (steps == 0), jnp.inf, excess),
    )
