"""Follows a run of `online_to_batch` or `leashed_cocob`, whose result is a weighted average."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._certificate import cocob as proof
from optax_leashed._core import trees
from optax_leashed._core.arrays import dither, dithered_add, like
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.transformation import Round, Transformation, transformation
from optax_leashed._core.trees import Tree
from optax_leashed._networks import cocob
from optax_leashed._paper import online_to_batch

_STALL = 16  # floats, by which a rounded average is allowed to be off the line to the params


class TrackedAverage(NamedTuple):
    """Means have the weights of the proof, and z is the point that takes x there under those."""

    terms: dict[str, jax.Array]  # the hyperparameters
    facts: proof.Facts | None  # for `leashed_cocob`; `online_to_batch` tracks its inner part
    start: Tree
    mean_gradient: Tree
    mean_loss: jax.Array  # of <g, z - start>
    rounding: jax.Array  # the mean of what rounding may have added to that
    expected_params: Tree
    tolerance: Tree  # how far from those rounding may leave the params
    lapses: jax.Array  # steps that were outside the proof
    inner: Any


def _init(rule: Any, options: Any, given: Tree) -> TrackedAverage:
    params = trees.finite_part(trees.widen(given))
    gradient, expected, tolerance = (optax.tree.zeros_like(params) for _ in range(3))
    loss, rounding, *facts = trees.scalars(params, 0, 0, *(0 for _ in proof.Facts._fields))
    record = params, gradient, loss, rounding, expected, tolerance, trees.counter()
    limits = proof.Facts(*facts) if rule is cocob else None
    terms = proof.terms_of(options, loss.dtype)
    return TrackedAverage(terms, limits, *record, rule.init(options, given))


def _step(rule: Any, options: Any, state: TrackedAverage, now: Round) -> tuple[Tree, Any]:
    (updates, inner), old = rule.step(options, state.inner, now), state.inner
    now, steps = now.masked()._replace(memory=options.memory), old.window.steps
    x, y = inner.average_params(), trees.finite_part(now.params)
    share = cocob.weights(now, steps)[0] if rule is cocob else old.coming(options.memory)[2]
    start, last = optax.tree.where(steps == 0, (y, y), (state.start, old.average_params()))

    def terms(dtype: Any, *leaves: jax.Array) -> tuple[jax.Array, ...]:
        g, start, last, x, y, update, expected, tolerance = leaves
        real, eps, c = jnp.finfo(dtype), float(jnp.finfo(x.dtype).eps), like(share, x)
        doubt = float(real.eps) * jnp.abs(g * y) + _STALL * eps * jnp.abs(g * x)
        loss = g * ((last - start) + (x - last) / c) + doubt
        room = eps * (jnp.abs(y + update) + jnp.abs(x))
        room += float(real.eps) * (jnp.abs(update) + float(real.tiny))
        has_strayed = like(jnp.abs(y - expected) > tolerance, x)
        return loss, doubt + eps * jnp.abs(g * x) / c, has_strayed, 4 * room

    was = state.expected_params, state.tolerance
    rows = jax.tree.map(terms, now.dtypes, now.grads, start, last, x, y, updates, *was)
    *sums, tolerance = trees.unzipped(x, rows, 4)
    loss, rounding, strays = (like(GLOBAL.sum(term, now.axes), share) for term in sums)

    def mean(old: jax.Array, new: jax.Array) -> jax.Array:
        return dithered_add(old, like(share, old) * new - like(share, old) * old, dither(steps))

    lapses = [state.terms[name] != x for name, x in proof.terms_of(options, share.dtype).items()]
    lapses += [old.window.late_steps > 0, (steps > 0) & (strays > 0)]
    lapses += [] if rule is cocob else [old.weight.value > online_to_batch.heaviest_for(now)]
    means = state.mean_gradient, state.mean_loss, state.rounding
    means = jax.tree.map(mean, means, (now.grads, loss, rounding))
    facts = state.facts and proof.facts_after(state.facts, old, inner, now)
    count = trees.count_if(jnp.array(lapses).any(), state.lapses)
    record = facts, start, *means, optax.tree.add(y, updates), tolerance, count
    record = optax.tree.where(now.is_skipped, state[1:-1], record)
    return updates, TrackedAverage._make([state.terms, *record, inner])


def tracked(options: Any) -> Transformation:
    rule: Any = cocob if isinstance(options, cocob.Options) else online_to_batch
    name = "leashed_cocob" if rule is cocob else "online_to_batch"
    init, step = partial(_init, rule, options), partial(_step, rule, options)
    return transformation(name, init, step, options)
