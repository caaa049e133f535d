"""What `tune_scale` asks of its base, and the adaptive rates that Adam and SOAP share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.arguments import is_zero
from optax_leashed._core.arrays import like, ratio, root
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.foreign import part_of
from optax_leashed._core.protocol import AVERAGING, holds
from optax_leashed._core.transformation import Round, Transformation, required, transformation
from optax_leashed._core.trees import Tree, widen

_RAMP = 50.0  # the steps over which momentum comes in, and over which the cosines are averaged
_WITHOUT_A_RATE = "unit_ball", "leash", "remove_hints", "constrain", *AVERAGING


class Proposal(NamedTuple):
    direction: Tree  # d: downhill, at a learning rate of 1
    decay: Tree | None  # what weight decay adds to that
    newest: Tree  # h: d before its momentum, or d itself if the new state has no need of it
    # From |d|**2 and |h|**2 to the new state. The tuner takes them with its own sums.
    finish: Callable[[jax.Array, jax.Array], Any]


class Direction(NamedTuple):
    init: Callable[[Tree], Any]
    propose: Callable[[Any, Round], Proposal]


def as_transformation(name: str, direction: Direction, sign: float) -> Transformation:
    """For a chain. `tune_scale` uses the `direction` itself."""

    def step(state: Any, now: Round) -> tuple[Tree, Any]:
        d, decay, h, finish = direction.propose(state, now := now.masked())
        state = finish(GLOBAL.inner(d, d, now.axes), GLOBAL.inner(h, h, now.axes))
        d = d if decay is None else optax.tree.add(d, decay)
        return jax.tree.map(lambda x: jnp.where(now.is_skipped, 0, sign * x), d), state

    return transformation(name, lambda params: direction.init(widen(params)), step, direction)


def _own_part(update: jax.Array, mirrored: jax.Array, grad: jax.Array) -> jax.Array:
    """Not its decay: the part that changes its sign with the params', unless that is all of it.

    Nor a step with no gradient. Lion's stay at full length, and would feed the unit.
    """
    even = update / 2 + mirrored / 2
    return jnp.where(grad == 0, 0, jnp.where(jnp.isfinite(even) & (even != 0), even, update))


def direction_of(base: Any) -> Direction:
    if isinstance(own := getattr(base, "source", None), Direction):
        return own
    part = part_of(base, "base")
    if part.needs_hints or holds(part, *_WITHOUT_A_RATE):
        raise ValueError(
            f"`base` must have a learning rate to tune, like `optax.adam(1.0)`, not `{part}`."
        )
    base = optax.with_extra_args_support(base)

    def propose(state: Any, now: Round) -> Proposal:
        def updates(params: Tree) -> tuple[Tree, Any]:
            axes = {"axis_name": now.axes} if now.axes else {}
            found, new = base.update(now.grads, state, params, **now.extra_args, **axes)
            return jax.tree.map(lambda x: jnp.where(now.is_skipped, 0, x), found), new

        # XLA does once whatever does not read the params.
        (whole, new), (mirrored, _) = updates(now.params), updates(optax.tree.scale(-1, now.params))
        new = optax.tree.where(now.is_skipped, state, optax.tree.cast_like(new, state))
        d = jax.tree.map(_own_part, whole, mirrored, now.grads)
        return Proposal(d, optax.tree.sub(whole, d), d, lambda *_: new)

    return Direction(base.init, propose)


def decay(rate: ArrayLike, mask: Any, now: Round) -> Tree | None:
    if is_zero(rate):
        return None
    stage = optax.add_decayed_weights(-like(rate, now.norm), mask)
    none = optax.tree.zeros_like(now.grads)
    return stage.update(none, stage.init(none), required(now.params))[0]


class Cosines(NamedTuple):
    """Recent means of cos(h, m)**2, for m the momentum."""

    aligned: jax.Array  # where that cosine is above 0
    opposed: jax.Array  # where it is below

    def after(self, hm: jax.Array, hh: jax.Array, mm: jax.Array, now: Round) -> "Cosines":
        """From <h, m>, |h|**2 and |m|**2. An h that is shorter than m is no turning back."""
        cosine = jnp.clip(ratio(hm, root(hh * mm)), -1, 1)
        opposed = jnp.minimum(cosine, 0) ** 2 * ratio(hh, jnp.maximum(hh, mm))
        new = Cosines(jnp.maximum(cosine, 0) ** 2, opposed)
        rate = like(now.norm > 0, cosine) / _RAMP
        return jax.tree.map(lambda old, new: old + rate * (new - old), self, new)

    def square_weight(self, b2: ArrayLike, t: jax.Array, now: Round) -> jax.Array:
        """Of g**2 in v. Steps that keep their direction are too short, so v then forgets faster."""
        log_b2 = jnp.log(like(b2, t))
        usual = jnp.expm1(log_b2) / jnp.expm1(t * log_b2)
        weight = jnp.clip(usual, self.aligned * _RAMP / (t + _RAMP), 1)
        return jnp.where(now.norm > 0, weight, 0)  # or a pause would lengthen the steps after it

    def momentum(self, b1: ArrayLike, t: jax.Array, now: Round) -> jax.Array:
        """It damps steps that turn back. Otherwise it mostly delays, which throws the step size."""
        # Among few params, noise raises both means alike.
        back = jnp.maximum(self.opposed - self.aligned, 0)
        momentum = t / (t + _RAMP * (1 - 0.9 * back)) * (1 - (1 - like(b1, t)) * (1 - back) ** 6)
        return jnp.where(now.is_skipped, 1, momentum)
