"""The bettors of `leashed_cocob`, one a param. docs/proofs.md has the rule and its proof.

In each round, with p the old wealth over the new:

    h <- discount h;   h' = max(h, |g|, floor);   c = -clip(g, h) / h';   q = h / h'
    V, S, A <- p (q V + c w),  p (q S + c),  p (q A + |c|)
    w = clip((wealth + V) tanh(S / (A + alpha)), radius)

`apart` and `stored` change no value. They are for XLA.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.arrays import dithered_add, finite, like
from optax_leashed._core.trees import Tree
from optax_leashed._core.xla import apart, stored

INTERPOLATION = 0.85
RETURN = 40.0  # an idle bettor goes to the average at this rate, over t
SOLVENT = 0.1  # but only with this share of its wealth left
_IDLE, _BUSY = 0.01, 0.25  # a coin under the first is idle; a mean coin of the second is not sparse


class Bettors(NamedTuple):
    """The sums are in units of the hint."""

    hint: Tree  # h; 0 until there is a gradient
    winnings: Tree  # V
    coin_sum: Tree  # S
    coin_sizes: Tree  # A


class Limits(NamedTuple):
    """What a bet was placed with."""

    alpha: jax.Array
    radius: jax.Array


class Step(NamedTuple):
    """The numbers that all bettors share in one round."""

    cut: jax.Array  # the spike guard's factor on this gradient
    fall: jax.Array  # and that on the hints
    discount: jax.Array  # the last round's weight over this one's
    pace: jax.Array  # the share of the round that is played: 0 if it is skipped
    forgets: jax.Array  # 1, or 0 once `memory` fades the sums steadily
    returning: jax.Array  # the share of the way that an idle bettor returns
    shift: jax.Array  # for `dithered_add`
    old: Limits
    new: Limits


@jax.jit
def bet(limits: Limits, wealth: jax.Array, bettors: Bettors) -> jax.Array:
    return stored(_bet(limits, wealth, *bettors[1:]), bettors.winnings)


def _bet(limits: Limits, wealth: jax.Array, v: jax.Array, s: jax.Array, a: jax.Array) -> jax.Array:
    alpha, radius = (like(limit, wealth) for limit in limits)
    return jnp.clip((wealth + v) * jnp.tanh(s / (a + alpha)), -radius, radius)


def _hints(now: Step, floor: jax.Array, grad: jax.Array, hint: jax.Array) -> tuple[jax.Array, ...]:
    """The gradient, h and h'. With no gradient the hint stays, which suits a sparse feature."""
    g, kept = now.cut * grad, jnp.maximum(now.fall * hint, float(jnp.finfo(hint.dtype).tiny))
    new = jnp.where(g == 0, kept, jnp.maximum(now.discount * kept, jnp.maximum(jnp.abs(g), floor)))
    return g, jnp.where(hint > 0, now.discount * kept, new), new


@jax.jit
def next_hint(now: Step, grad: jax.Array, hint: jax.Array, own: jax.Array) -> jax.Array:
    new = _hints(optax.tree.cast(now, grad.dtype), own[0], grad, hint)[2]
    return jnp.where((hint > 0) | (grad != 0), new, 0)


@jax.jit
def play(now: Step, *leaves: Any) -> tuple[jax.Array, ...]:
    """One round of one leaf: how far its iterate z moves, and its new V, S and A."""
    hint, v, s, a, grad, decay, w, x, y, own = leaves
    (floor, wealth, p, per_round, start_size, refund), now = own, optax.tree.cast(now, grad.dtype)

    g, h, new = _hints(now, floor, *apart(0, grad, hint))
    coin = -jnp.clip(g, -h, h) / new

    # To shrink by all of a large rise would take the params back to their start.
    g, h, new = _hints(now, floor, *apart(1, grad, hint))
    most = now.forgets * jnp.abs(g)
    is_held = (v <= now.new.radius) & ((new - h) * jnp.abs(s) >= most)
    whole, tiny = jnp.where(is_held, jnp.abs(s), 1) * new, float(jnp.finfo(h.dtype).tiny)
    lost = jnp.where(is_held, most, new - h) / jnp.where(whole > tiny, whole, tiny)
    a = stored(p * dithered_add(a, now.pace * (jnp.abs(coin) - lost * a), now.shift), a)

    # A bet further out than its param can be is behind a clamp, and would win for ever. So it is
    # wound back, and the param stays.
    is_clamped = stored(jnp.abs(w) > 2 * (jnp.abs(x) + jnp.abs(_lead(x, y)) + start_size), w)

    def added(total: jax.Array, by: ArrayLike, c: jax.Array, lost: jax.Array) -> jax.Array:
        q = jnp.maximum(1 - lost, jnp.abs(c)) * jnp.where(is_clamped, 0.5, 1)
        if decay is not None:  # as a coin, since the bettors would win back a step
            c = jnp.clip(c + per_round * a * decay, -1, 1)
        c = jnp.where((jnp.abs(w) >= now.old.radius) & (c * w > 0), 0, c)
        return p * ((1 - now.pace + now.pace * q) * total + now.pace * c * by)

    v = stored(added(v, w, *apart(2, coin, lost)) + refund, v)
    s = added(s, 1, *apart(3, coin, lost))

    # With no gradient to correct it, a noisy z would draw the average after it. So it returns, and
    # has way / funds coins to go.
    b, funds = a + (now.new.alpha - 1), wealth + v
    way = -_lead(*apart(3, x, y)) * (b + 1)
    target = s * funds + now.returning * jnp.minimum(per_round * a * (1 / _BUSY), 1) ** 2 * way
    goes = (jnp.abs(coin) < _IDLE) & (funds > SOLVENT * wealth) & (now.returning > 0)
    goes &= jnp.maximum(way**2, target**2) < b * funds**2
    s = jnp.where(goes, target, s) / jnp.where(goes, funds, 1)

    move = _bet(now.new, wealth, v, apart(4, s)[0], a) - w
    return stored(jnp.where(is_clamped, 0, move), w), v, s, a


def _lead(x: jax.Array, y: jax.Array) -> jax.Array:
    """z - x, or a little more, since x is a round behind."""
    return (finite(y) - x) * (1 / (1 - INTERPOLATION))
