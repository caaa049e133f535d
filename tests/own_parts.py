"""Learners and reductions as a user writes them: with public names only."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

import optax_leashed as ol


def quotient(top, bottom):
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


class Kt(NamedTuple):
    wealth: Any  # over the hint
    coins: Any  # their sum, likewise
    hint: Any
    steps: jax.Array


def kt_point(state):
    return jax.tree.map(lambda w, s: w * s / (state.steps + 1), state.wealth, state.coins)


def kt_bound(facts, r, wealth):
    """Orabona and Pal (2016), with a wealth of `wealth` first hints, and coins up to H."""
    log_gain = jnp.log(r / wealth * facts.steps) + jnp.log(facts.hint) - jnp.log(facts.first_hint)
    spread = jnp.sqrt(facts.steps * jax.nn.softplus(jnp.log(24) + 2 * log_gain))
    return facts.hint * (wealth + r * spread)


def krichevsky_trofimov(wealth=1.0, rescales=True, bound=None):
    """Without `rescales`, it keeps its state when the hint rises, which breaks the bound."""

    def init(params):
        zeros = (optax.tree.zeros_like(params) for _ in range(2))
        return Kt(optax.tree.full_like(params, wealth), *zeros, jnp.zeros((), jnp.float32))

    def update(grads, state, params=None, *, next_hint, **extra_args):
        each = jax.tree.map
        hint = each(jnp.maximum, state.hint, next_hint)
        coin = each(lambda g, h: quotient(-g, h), grads, hint)
        shrink = each(
            lambda h, n: jnp.where(rescales & (h > 0), quotient(h, n), 1), state.hint, hint
        )
        won = each(lambda w, s, c, x: w * s + c * x, state.wealth, shrink, coin, kt_point(state))
        coins = each(lambda total, s, c: total * s + c, state.coins, shrink, coin)
        return grads, Kt(won, coins, hint, state.steps + 1)

    return ol.learner(
        optax.GradientTransformationExtraArgs(init, update),
        kt_point,
        needs_hints=True,
        bound=bound or Partial(kt_bound, wealth=wealth),
        granularity="coordinate",
    )


class Wrapper(NamedTuple):
    own: Any
    inner: Any

    def point(self):
        return self.inner.point()

    def diagnostics(self):
        return {"own": optax.tree.norm(self.own)}


def truncation_bound(facts, r, inner):
    return inner(facts, r) + (facts.hint - facts.first_hint) * (facts.reach + r)


def truncated(inner, granularity="global"):
    """`remove_hints`, over again, for one block or for each coordinate."""
    part = ol.as_part(inner)

    def init(params):
        zeros = optax.tree.zeros_like(params)
        return Wrapper(
            zeros if granularity == "coordinate" else optax.tree.sum(zeros), part.init(params)
        )

    def step(state, feedback):
        each = jax.tree.map
        hint = each(lambda h, n: jnp.where(h > 0, h, n), state.own, feedback.size)
        next_hint = each(jnp.maximum, hint, feedback.size)
        factors = jax.tree.broadcast(each(quotient, hint, next_hint), feedback.grads)
        grads = each(jnp.multiply, factors, feedback.grads)
        cut = feedback.but(grads=grads, hint=hint, next_hint=next_hint)
        increment, inner_state = part.step(state.inner, cut)
        return increment, Wrapper(next_hint, inner_state)

    flags = {"needs_hints": False, "granularity": granularity}
    return ol.reduction("truncated", part, init, step, bound=truncation_bound, **flags)


def amplified_bound(facts, r, inner, factor):
    louder = facts.but(hint=factor * facts.hint, first_hint=factor * facts.first_hint)
    return inner(louder, r) / factor


def amplified(inner, factor):
    """Multiplies the gradients of a learner that takes no hints."""
    part = ol.as_part(inner)

    def step(state, feedback):
        louder = feedback.but(grads=optax.tree.scale(factor, feedback.grads))
        increment, inner_state = part.step(state.inner, louder)
        return increment, Wrapper((), inner_state)

    bound = Partial(amplified_bound, factor=factor)
    return ol.reduction("amplified", part, lambda p: Wrapper((), part.init(p)), step, bound=bound)


def restarts_bound(facts, r, inner, period):
    return jnp.ceil(facts.steps / period) * inner(facts, r)


def restarted(inner, period):
    """Starts a learner that takes hints afresh every `period` steps."""
    part = ol.as_part(inner)

    def step(state, feedback):
        _, new = part.step(state.inner, feedback)
        new = optax.tree.where((state.own + 1) % period == 0, part.init(feedback.grads), new)
        return optax.tree.sub(new.point(), state.point()), Wrapper(state.own + 1, new)

    bound = Partial(restarts_bound, period=period)
    return ol.reduction(
        "restarted", part, lambda p: Wrapper(jnp.zeros(()), part.init(p)), step, bound=bound
    )


class Sum(NamedTuple):
    left: Any
    right: Any

    def point(self):
        return optax.tree.add(self.left.point(), self.right.point())


def sum_bound(facts, r, left, right):
    facts = facts.but(reach=jnp.inf)
    return jnp.minimum(left(facts, r) + right(facts, 0 * r), left(facts, 0 * r) + right(facts, r))


def summed(left, right, bound=sum_bound):
    parts = ol.as_part(left), ol.as_part(right)

    def step(state, feedback):
        (one, left), (other, right) = (
            p.step(s, feedback) for p, s in zip(parts, state, strict=True)
        )
        return optax.tree.add(one, other), Sum(left, right)

    return ol.reduction(
        "summed", parts, lambda x: Sum(*(p.init(x) for p in parts)), step, bound=bound
    )


def cautious(inner):
    """Damps a gradient by up to a half where it points along the iterate. It has no proof."""
    part = ol.as_part(inner)

    def step(state, feedback):
        point = state.point()
        cosine = quotient(feedback.dot(feedback.grads, point), feedback.norm(feedback.grads))
        factor = 1 - quotient(cosine, feedback.norm(point)) ** 2 / 2
        damped = feedback.but(
            grads=jax.tree.map(lambda g: factor.astype(g.dtype) * g, feedback.grads)
        )
        increment, inner_state = part.step(state.inner, damped)
        return increment, Wrapper((), inner_state)

    return ol.reduction("cautious", part, lambda params: Wrapper((), part.init(params)), step)


def idle(inner, bound=lambda facts, r, inner: inner(facts, r)):
    """Changes nothing."""
    part = ol.as_part(inner)

    def step(state, feedback):
        increment, inner_state = part.step(state.inner, feedback)
        return increment, Wrapper((), inner_state)

    return ol.reduction("idle", part, lambda p: Wrapper((), part.init(p)), step, bound=bound)


class Mean(NamedTuple):
    mean: Any
    steps: jax.Array
    inner: Any

    def point(self):
        return self.inner.point()

    def average_params(self):
        return self.mean


def averaged(inner):
    """`with_averaging`, over again."""
    part = ol.as_part(inner)

    def step(state, feedback):
        increment, inner_state = part.step(state.inner, feedback)
        mean = optax.incremental_update(feedback.params, state.mean, 1 / (state.steps + 1))
        return increment, Mean(mean, state.steps + 1, inner_state)

    def init(params):
        return Mean(jax.tree.map(jnp.copy, params), jnp.zeros((), jnp.float32), part.init(params))

    return ol.reduction("averaged", part, init, step)
