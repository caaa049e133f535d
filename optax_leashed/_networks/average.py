"""The average that `eval_params` returns, and its pull on the params (Defazio et al., 2024).

With y the params, z the iterate, c the newest iterate's share and b the interpolation:

    x <- x + c (z - x);   y = b x + (1 - b) z

z is not stored. x follows the params that `update` is given, whatever else moved them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._networks.groups import Sums
from optax_leashed._networks.transformation import Round
from optax_leashed._numerics import trees
from optax_leashed._numerics.rounding import dither, dithered_add, refined, rounded
from optax_leashed._numerics.scalars import finite, like, ratio, root
from optax_leashed._numerics.trees import Tree

POWER = 3.0  # step t weighs about t to this power
_LAG = 2.0  # in standard errors; an average that lags by more forgets
_SLACK = 1.01  # for the rounding of sums
_JUMP = 2.0  # params this many times as far from x as the updates took them were put there


def share(age: jax.Array, power: float = POWER) -> jax.Array:
    """That of the newest term, in an average of `age` terms."""
    return (power + 1) / (age + power)


class Rates(NamedTuple):
    """One step: x += move (y - x), and then y += own (z's step) + pull (y - x)."""

    move: jax.Array
    own: jax.Array
    pull: jax.Array
    shift: jax.Array  # dithers the rounding, so that steps too short for the floats still count
    fade: Any  # the share of its displacement that z gives back, past `memory`


class Clock(NamedTuple):
    t: jax.Array
    age: jax.Array  # t, stopped at `memory`
    factor: jax.Array  # on z's step
    fade: jax.Array  # the share of the past that this step forgets
    span: jax.Array
    has_landed: jax.Array  # whether the last step took y to x


class Window(NamedTuple):
    """The average's scalars. It spans less of the run while the params keep getting ahead of it."""

    span: jax.Array  # as a share of the steps so far
    slopes: jax.Array  # the sum of <g, y - x>, with the average's weights
    squared_slopes: jax.Array
    max_gap: jax.Array  # the most of |y - x|**2 that our own updates explain
    late_steps: jax.Array  # from `total_steps` on
    steps: jax.Array

    @classmethod
    def first(cls, params: Tree) -> "Window":
        return cls._make([*trees.scalars(params, 1, 0, 0, 0), trees.counter(), trees.counter()])

    def after(
        self,
        now: Round,
        sums: Sums,
        b: ArrayLike,
        factor: ArrayLike,
        total_steps: ArrayLike | None,
        power: float = POWER,
        least_span: jax.Array | None = None,
    ) -> tuple[Rates, Clock, "Window"]:
        """A proof gives `least_span`. It needs x to move in every round, so none is a pause."""
        gap, steps = sums["gap"].sum(), optax.safe_increment(self.steps)
        b, t = like(b, gap), like(steps, gap)
        age, lands, late_steps = now.age(t), jnp.array(False), trees.counter()
        if total_steps is not None:
            overdue = steps + now.skipped_steps - like(total_steps, steps)
            late_steps = jnp.where(overdue >= 0, optax.safe_increment(self.late_steps), 0)
            # Step `total_steps` takes y to x even if it is skipped.
            lands = jnp.where(now.is_skipped, (overdue == 0) & (t > 1), late_steps == 1)

        # In a pause, x would give way to the noisier z. But if it lags, y has found a flat minimum.
        runs = like((now.norm > 0) | (self.slopes <= 0) | (least_span is not None), t)
        # The pull would carry a move that is not ours much further, so x closes that gap.
        most, c = _SLACK * self.max_gap, runs * share(age * self.span, power)
        ours, rate = ratio(most, jnp.where(gap > most, gap, 0), 1.0), c / (1 - b + b * c)
        move = jnp.where(now.is_skipped, 0, jnp.where(t == 1, 1, 1 - root(ours) * (1 - rate)))
        # What was allowed and not used stays, so that a stage that only damps closes nothing.
        spare = (1 - rate) * (self.max_gap - ours * gap)

        slope, kept = jnp.where(late_steps > 0, 0, (1 - move) * sums["slope"].sum()), 1 - share(age)
        slopes, squares = kept * self.slopes + slope, kept**2 * self.squared_slopes + slope**2
        lag = jnp.maximum(-ratio(slopes, root(squares)) - _LAG, 0)
        span = (1 + age * self.span / (1 + lag / 50)) / (1 + age)
        span = span if least_span is None else jnp.maximum(span, least_span)
        c = share(now.age(t + 1) * span, power)

        # Late steps are as short as the average's. That wears off, in case the count was too low.
        pace = jnp.where(late_steps > 1, jnp.maximum(c, (like(self.late_steps, t) / t) ** 16), 1)
        on = like(~(lands | now.is_skipped), t)
        factor = on * pace * like(factor, t)
        fade = jnp.where(t > age, jnp.minimum(factor, 1) / (age + 1), 0)
        pull, shift = on * runs * b * c / (1 - b) - like(lands, t), on * like(dither(steps), t)
        rates = Rates(move, on * (1 - b + b * c), pull, shift, fade)
        window = Window(span, slopes, squares, spare, late_steps, steps)
        return rates, Clock(t, age, factor, fade, span, late_steps == 2), window

    def expecting(self, sums: Sums, entries: jax.Array, steps: jax.Array, rates: Rates) -> "Window":
        """Adds the |y - x|**2 that these steps lead to."""
        kept, steps = (1 - rates.move) * (1 + rates.pull), rates.own * steps
        gaps = kept**2 * sums["gap"] + 2 * kept * steps * sums["along"]
        gap = root(jnp.maximum((gaps + steps**2 * sums.get("moves", sums["dd"])).sum(), 0))
        gap = (gap + rates.fade * root(sums["ww"].sum())) ** 2
        rounding = ratio((jnp.finfo(gap.dtype).eps * sums["size"]) ** 2, entries).sum()
        return self._replace(max_gap=jnp.maximum(self.max_gap + gap + rounding, 0))

    def fits(self, mean: Tree, params: Tree, epsilon: float) -> jax.Array:
        """Not if the params are much further from x than the updates took them. Seeds may lead."""

        def squared_gap(param: jax.Array, x: jax.Array) -> jax.Array:
            gap = jnp.abs(param - x.real) - 2 * epsilon * jnp.abs(param)
            squares = jnp.where(jnp.isfinite(param) & (gap > 0), gap**2, 0)
            return like(squares.sum(tuple(range(self.steps.ndim, param.ndim))), self.max_gap)

        gap = sum(jax.tree.leaves(jax.tree.map(squared_gap, params, mean)))
        return (self.steps > 0) & ~(gap > _JUMP**2 * self.max_gap)


def first_mean(params: Tree) -> Tree:
    """x. Half precision rounds most steps away, so such a leaf is x + i (its master weights).

    A field of their own would be empty for other leaves, which `optax.tree.map_params` cannot map.
    """

    def first(param: jax.Array, dtype: Any) -> jax.Array:
        x = finite(param)
        return jax.lax.complex(x, x) if dtype.itemsize < 4 else x

    return jax.tree.map(first, trees.widen(params), trees.real_dtypes(params))


def point(mean: jax.Array, param: jax.Array, dtype: Any) -> jax.Array:
    """y: the param, with the digits that any master weights add."""
    return refined(param, mean.imag, dtype) if jnp.iscomplexobj(mean) else param


def advance(
    mean: jax.Array, param: jax.Array, step: jax.Array, dtype: Any, rates: Rates
) -> tuple[jax.Array, jax.Array]:
    """A leaf's update and its new mean, given z's step. An infinite param is left out."""
    move, own, pull, shift = (like(rate, param) for rate in rates[:4])
    x, y = mean.real, point(mean, param, dtype)
    goal = jnp.where(jnp.abs(y) < jnp.inf, y, x)
    # Held between the two, x stays within any bounds on the params.
    moved = dithered_add(x, move * (goal - x), shift)
    x = jnp.where(move == 1, goal, jnp.clip(moved, jnp.minimum(x, goal), jnp.maximum(x, goal)))
    new = dithered_add(y, own * step + pull * (y - x), shift)
    if jnp.iscomplexobj(mean):
        return finite(rounded(new, dtype) - param), jax.lax.complex(x, finite(new))
    return finite(new - y), x
