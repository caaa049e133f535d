"""Discounted regret, by the rescaling trick of Zhang, Bombara and Yang (2024)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, count_if, counter, widest_dtype
from optax_leashed._protocol import Bound, Facts, Feedback, reduction
from optax_leashed._protocol.states import report
from optax_leashed._reductions.averaging import without_an_average
from optax_leashed._reductions.weights import (
    Weights,
    fadable,
    faded_bound,
    is_too_heavy,
    rebased,
    weighted,
)


class FadingState(NamedTuple):
    weights: Weights
    memory: jax.Array  # as it was at the start
    lapses: jax.Array  # steps with another `memory`, or a gradient too large for its weight
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()

    def last_weight(self) -> jax.Array:
        return self.weights.coming / (1 + 1 / self.memory)

    def rescaled(self, factor: jax.Array) -> "FadingState":
        return self

    def figures(self) -> dict[str, Tree]:
        found = {"total_weight": self.weights.total, "unit_weight": self.last_weight()}
        return found | {"memory": self.memory, "has_lapsed": self.lapses > 0}

    def diagnostics(self) -> dict[str, jax.Array]:
        hint = report(self.inner).get("hint")
        return {} if hint is None else {"hint": hint / self.last_weight()}


def _theorem(facts: Facts, r: jax.Array, inner: Bound, *, memory: ArrayLike) -> jax.Array:
    return faded_bound(facts, r, inner, memory, power=0.0, early=1.0)[0]


def with_fading(
    inner: optax.GradientTransformation, *, memory: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """Makes a scale-free learner forget, so that it follows a target that moves.

    With q = memory / (memory + 1):

        inner gets g_t / q^t

    Its regret on those gradients, times q^T, is the discounted regret: the sum of
    q^(T - t) <g_t, w_t - u>. So `certificate` and `regret_bound` speak of that. Nothing overflows:
    whenever the weight reaches 4, it and the inner state are rescaled, which changes no point.

    `coin_betting`, and so `leashed`, is paid only at the start, and that fades too. Its bound then
    grows with the run, and is infinite after about 85 memories in float32. After a long rest at
    its start, it is also slow to leave. `restart_factor` mends both, and so does `tanh_betting`.
    A `leash` that is not lean stops growing, at about k memory^p.

    Args:
        inner: A learner with no `initial_hint`. A state of your own needs a method
            `rescaled(factor)`. For the network optimizers, give them `memory=` instead.
        memory: At least 1. The steps in which a round's weight falls by a factor of about e.

    Examples:
        >>> tx = ol.track_regret(ol.with_fading(ol.leashed(), memory=100))
        >>> moving = lambda t, w: jnp.sign(w - jnp.where(t < 5000, 3.0, -3.0))
        >>> run = ol.play(tx, moving, start=0.0, steps=6000)
        >>> regret, bound, _ = ol.certificate(run.state, comparator=-3.0, params=run.params)
        >>> print(f"{run.iterates[-100:].mean():.0f}", 0 < regret < bound < jnp.inf)
        -3 True
    """
    memory = check_range("memory", memory, at_least=1)
    part = fadable(without_an_average(inner, "give it `memory=`, or put the average outermost"))

    def init(params: Tree) -> FadingState:
        dtype = widest_dtype(params)
        first = jnp.array(memory, dtype)
        return FadingState(Weights.first(dtype), first, counter(), part.init(params))

    def step(state: FadingState, feedback: Feedback) -> tuple[Tree, FadingState]:
        weight, weights = state.weights.coming, state.weights.after(memory, 1)
        given = weighted(feedback, part, weight, weights.coming).but(memory=memory)
        increment, inner = part.step(state.inner, given)
        has_lapsed = is_too_heavy(feedback, weight) | (like(memory, weight) != state.memory)
        new = feedback.commit(state, weights=weights, lapses=count_if(has_lapsed, state.lapses))
        weights, inner = rebased(new.weights, inner, feedback.is_skipped)
        return increment, new._replace(weights=weights, inner=inner)

    return reduction(
        "with_fading",
        part,
        init,
        step,
        bound=Partial(_theorem, memory=memory),
        traits={"fades": True},
        commits=True,
        tracked=lambda track: with_fading(track(inner), memory=memory),
    )
