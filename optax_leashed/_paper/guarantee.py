"""Leashed's bound for any optimizer, by adding the two. docs/proofs.md has the proof."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import devices, foreign, protocol, trees
from optax_leashed._core.arguments import check_optional
from optax_leashed._core.arrays import Sum, like, or_else, ratio, root, shrinkage
from optax_leashed._core.average import Window
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.protocol import Bound, Facts, Feedback
from optax_leashed._core.trees import Tree
from optax_leashed._paper.coin_betting import coin_betting
from optax_leashed._paper.dimension_free import DimensionFreeState, dimension_free
from optax_leashed._paper.leash import DEFAULT_K, leash
from optax_leashed._paper.unit_ball import unit_ball

_FURTHEST = 2.0**45  # for an entry of a, over k, so that the squares stay finite


class GuaranteeState(NamedTuple):
    displacement: Tree  # a
    distance: jax.Array  # |a|
    share: jax.Array  # s
    wealth: Sum  # W, in units of the largest gradient
    log_share: jax.Array  # z
    start_norm: jax.Array  # 0 if the first `update` was not given the params
    steps: jax.Array
    base: Any
    leashed: DimensionFreeState

    def point(self) -> Tree:
        return optax.tree.add(GLOBAL.scale(self.share, self.displacement), self.leashed.point())

    def diagnostics(self) -> dict[str, jax.Array]:
        own = GLOBAL.norm(self.leashed.point())
        both = own + self.share * self.distance
        return {"base_share": self.share, "leashed_share": ratio(own, both)}


def without_bases(state: Any) -> Any:
    """What a proof may read of a state. None rests on a guaranteed base, whatever that holds."""
    return trees.changed(state, GuaranteeState, lambda each: each._replace(base=None))


@trees.leafwise
def _added(a: jax.Array, update: jax.Array, *, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    a = jnp.clip(a + update, -_FURTHEST * k, _FURTHEST * k)
    return a, a * (1 / k)


@trees.leafwise
def _units(g: jax.Array, a: jax.Array, *, largest: Any, distance: Any) -> tuple[jax.Array, ...]:
    return g / or_else(largest, 1), a / or_else(distance, 1)


@trees.leafwise
def _move(old: jax.Array, new: jax.Array, update: jax.Array, *, s: Any, next_s: Any) -> jax.Array:
    """The change in s a. A base that is not held back keeps its update to the bit."""
    return jnp.where((s == 1) & (next_s == 1), update, next_s * new - s * old)


def _share(stake: jax.Array, distance: jax.Array) -> jax.Array:
    """min(1, stake / distance)."""
    stake = jnp.maximum(stake, 0)
    return ratio(stake, jnp.where(distance > stake, distance, 0), 1.0)


def _params_norm(feedback: Feedback) -> jax.Array:
    return feedback.norm(trees.finite_part(feedback.params))


def _k(given: ArrayLike | None, start_norm: jax.Array) -> ArrayLike:
    return jnp.maximum(DEFAULT_K, start_norm) if given is None else given


def _theorem(facts: Facts, r: jax.Array, leashed: Bound, *, k: Any, start_norm: Any = None) -> Any:
    """R(r) + H k sqrt(T), which is the most that the base can lose against the start."""
    if k is None and start_norm is None:
        raise ValueError("This bound depends on the norm of the start: pass that as `params=`.")
    return leashed(facts, r) + facts.hint * _k(k, start_norm) * jnp.sqrt(facts.steps)


def with_guarantee(
    base: optax.GradientTransformation,
    *,
    k: ArrayLike | None = None,
    initial_wealth: ArrayLike = 1e-20,
) -> optax.GradientTransformationExtraArgs:
    """Gives any optimizer the regret bound of `leashed`, plus G k sqrt(T), whatever it does.

        params = start + s a + p

    Here a is the sum of the base's updates, and p is the point of `leashed`, which starts with
    almost no wealth. While the base does well, s is 1 and p is too small to matter. If its steps
    are too long, s falls. If they are too short, p takes over. `diagnostics` reports both.

    On a convex loss, the bound covers the uniform average of the params: that of
    `with_averaging(with_guarantee(base))`. The base sees the real params, so any average of its own
    is of those, and `eval_params` returns it; but that one has no proof. Freeze or constrain params
    outside this wrapper, since Leashed moves all that have a gradient. It adds two arrays like the
    params.

    Args:
        base: Any Optax optimizer, with its learning rate. Entries of its updates that are not
            finite count as 0.
        k: After t steps, neither s a nor p is longer than k sqrt(t). By default 100, or for the
            base the l_2 norm of the params that the first `update` is given, if that is more.
        initial_wealth: Leashed's. With more it takes over sooner, from a good base too.

    Examples:
        >>> tx = ol.with_averaging(ol.with_guarantee(optax.sgd(1e6)))
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=0.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.0f}")
        3
    """
    base, k = foreign.checked(base, "base"), check_optional("k", k, above=0)
    bettor = leash(coin_betting(initial_wealth=initial_wealth), k=DEFAULT_K if k is None else k)
    leashed = foreign.as_part(dimension_free(bettor, unit_ball()))

    @protocol.Unwidened
    def init(given: Tree) -> GuaranteeState:
        params = trees.widen(given)
        distance, share, wealth, carry, *others = trees.scalars(params, 0, 1, 0, 0, 0, 0)
        own = optax.tree.zeros_like(params), distance, share, Sum(wealth, carry), *others
        inner = foreign.init_as_alone(base, given), leashed.init(params)
        return GuaranteeState._make([*own, trees.counter(), *inner])

    def step(state: GuaranteeState, feedback: Feedback) -> tuple[Tree, GuaranteeState]:
        update, inner = foreign.update_as_alone(base, state.base, feedback)
        dp, p = leashed.step(state.leashed, feedback)
        old, s, update = state.displacement, state.share, trees.finite_part(trees.widen(update))
        start_norm, steps = state.start_norm, optax.safe_increment(state.steps)
        if k is None and feedback.params is not None:
            start_norm = devices.rarely(steps == 1, partial(_params_norm, feedback), start_norm)
        t, rate = like(steps, s), like(_k(k, start_norm), s)
        radius, growth = rate * jnp.sqrt(t), rate / (jnp.sqrt(t) + root(t - 1))

        a, relative = _added(old, update, k=rate)
        distance = rate * root(feedback.dot(relative, relative))
        was, largest = state.leashed.direction.largest_gradient, p.direction.largest_gradient
        slope = feedback.dot(*_units(feedback.grads, old, largest=largest, distance=state.distance))

        # Winnings beyond the leash are worth less once the gradients have grown.
        surplus = jnp.maximum(state.wealth.value - (radius - growth), 0)
        lost = surplus * (1 - shrinkage(was, largest)) + s * state.distance * slope
        income = growth * _share(state.wealth.value + growth, distance)
        wealth = state.wealth.plus(income - lost)
        most = _share(jnp.minimum(wealth.value, radius), distance)
        # The proof needs no more. But that lets a base lose for long where k is far too large.
        scale = ratio(1, root(p.direction.squares))
        z = state.log_share + (scale * ratio(feedback.size, largest)) ** 2 - scale * slope
        z = jnp.where(most < 1, jnp.minimum(z, jnp.log(jnp.maximum(most, _FURTHEST**-2))), z)
        share = jnp.minimum(most, jnp.exp(jnp.minimum(z, 0)))

        move = optax.tree.add(_move(old, a, update, s=s, next_s=share), dp)
        # An average of the base's would take our part of the move for a jump, and start again.
        inner = trees.changed(inner, Window, lambda x: x.widened(root(feedback.dot(dp, dp))))
        return move, GuaranteeState(a, distance, share, wealth, z, start_norm, steps, inner, p)

    return protocol.reduction("with_guarantee", leashed, init, step, bound=Partial(_theorem, k=k))
