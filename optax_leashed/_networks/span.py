"""How much of the run the average spans: less, while the params keep getting ahead of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._core.arrays import like, ratio, root
from optax_leashed._core.average import Rates, Window
from optax_leashed._core.transformation import Round
from optax_leashed._networks.groups import Sums

POWER = 3.0  # step t weighs about t to this power
_LAG = 2.0  # in standard errors; an average that lags by more forgets


def share(age: jax.Array, power: float = POWER) -> jax.Array:
    """That of the newest term, in an average of `age` terms."""
    return (power + 1) / (age + power)


class Clock(NamedTuple):
    t: jax.Array
    age: jax.Array  # t, stopped at `memory`
    factor: jax.Array  # on z's step
    fade: jax.Array  # the share of the past that this step forgets
    span: jax.Array
    is_averaged: jax.Array  # whether the last step took y to x


class Span(NamedTuple):
    fraction: jax.Array  # of the steps so far
    slopes: jax.Array  # the sum of <g, y - x>, with the average's weights
    squared_slopes: jax.Array

    def after(
        self,
        window: Window,
        now: Round,
        sums: Sums,
        options: tuple[ArrayLike, ArrayLike, ArrayLike | None, float],
        least: jax.Array | None = None,
    ) -> tuple[Rates, Clock, Window, "Span"]:
        """A proof gives the `least` span. It needs x to move in every round, so none is a pause."""
        (b, factor, total_steps, power), gap = options, sums["gap"].sum()
        b, t = like(b, gap), like(window.steps, gap) + 1
        # In a pause, x would give way to the noisier z. But if it lags, y has found a flat minimum.
        age, runs = now.age(t), like((now.norm > 0) | (self.slopes <= 0) | (least is not None), t)
        c = runs * share(age * self.fraction, power)
        (move, on, pull, shift), window = window.after(now, gap, b, c, total_steps)

        slope = jnp.where(window.late_steps > 0, 0, (1 - move) * sums["slope"].sum())
        kept = 1 - share(age)
        slopes, squares = kept * self.slopes + slope, kept**2 * self.squared_slopes + slope**2
        lag = jnp.maximum(-ratio(slopes, root(squares)) - _LAG, 0)
        span = (1 + age * self.fraction / (1 + lag / 50)) / (1 + age)
        span = span if least is None else jnp.maximum(span, least)

        c = share(now.age(t + 1) * span, power)
        factor = on * window.pace(c) * like(factor, t)
        fade = jnp.where(t > age, jnp.minimum(factor, 1) / (age + 1), 0)
        rates = Rates(move, on * (1 - b + b * c), pull + on * runs * b * c / (1 - b), shift)
        clock = Clock(t, age, factor, fade, span, window.late_steps == 2)
        return rates, clock, window, Span(span, slopes, squares)


def expecting(
    window: Window, sums: Sums, entries: jax.Array, steps: jax.Array, rates: Rates, fade: ArrayLike
) -> Window:
    """Adds the |y - x|**2 that these steps lead to. z gives back the share `fade` of its way."""
    kept, steps = (1 - rates.move) * (1 + rates.pull), rates.own * steps
    gaps = kept**2 * sums["gap"] + 2 * kept * steps * sums["along"]
    gap = root(jnp.maximum((gaps + steps**2 * sums.get("moves", sums["dd"])).sum(), 0))
    gap = (gap + fade * root(sums["ww"].sum())) ** 2
    rounding = ratio((jnp.finfo(gap.dtype).eps * sums["size"]) ** 2, entries).sum()
    return window._replace(max_gap=jnp.maximum(window.max_gap + gap + rounding, 0))
