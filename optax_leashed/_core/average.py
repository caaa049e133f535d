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

from optax_leashed._core import arrays, trees
from optax_leashed._core.arrays import dithered_add, finite, like, ratio, root, rounded
from optax_leashed._core.transformation import Round
from optax_leashed._core.trees import Tree

_SLACK = 1.01  # for the rounding of sums
_JUMP = 2.0  # params this many times as far from x as the updates took them were put there


class Rates(NamedTuple):
    """One step: x += move (y - x), and then y += own (z's step) + pull (y - x)."""

    move: jax.Array
    own: jax.Array
    pull: jax.Array
    shift: jax.Array  # dithers the rounding, so that steps too short for the floats still count


class Window(NamedTuple):
    """The average's scalars."""

    max_gap: jax.Array  # the most of |y - x|**2 that our own updates explain
    late_steps: jax.Array  # from `total_steps` on
    steps: jax.Array

    @classmethod
    def first(cls, params: Tree) -> "Window":
        return cls(trees.scalars(params, 0)[0], trees.counter(), trees.counter())

    def after(
        self, now: Round, gap: jax.Array, b: jax.Array, c: jax.Array, total_steps: ArrayLike | None
    ) -> tuple[Rates, "Window"]:
        """The rates of a step with no pull, given |y - x|**2. Step `total_steps` takes y to x."""
        steps, late_steps = optax.safe_increment(self.steps), trees.counter()
        is_last = jnp.array(False)
        if total_steps is not None:
            overdue = steps + now.skipped_steps - like(total_steps, steps)
            late_steps = jnp.where(overdue >= 0, optax.safe_increment(self.late_steps), 0)
            is_last = jnp.where(now.is_skipped, (overdue == 0) & (steps > 1), late_steps == 1)
        # The pull would carry a move that is not ours much further, so x closes that gap.
        most, rate = _SLACK * self.max_gap, c / (1 - b + b * c)
        ours = ratio(most, jnp.where(gap > most, gap, 0), 1.0)
        move = jnp.where(now.is_skipped, 0, jnp.where(steps == 1, 1, 1 - root(ours) * (1 - rate)))
        # What was allowed and not used stays, so that a stage that only damps closes nothing.
        spare, on = (1 - rate) * (self.max_gap - ours * gap), like(~(now.is_skipped | is_last), gap)
        rates = Rates(move, on, -like(is_last, gap), on * like(arrays.dither(steps), gap))
        return rates, Window(spare, late_steps, steps)

    def widened(self, distance: jax.Array) -> "Window":
        """For a further move of this length, which is to be averaged as ours are."""
        more = like(distance, self.max_gap) * (2 * root(self.max_gap) + distance)
        return self._replace(max_gap=self.max_gap + more)

    def pace(self, c: jax.Array) -> jax.Array:
        """Late steps are as short as the average's. That fades, in case the count was too low."""
        overdue = like(self.late_steps - 1, c) / like(self.steps, c)
        return jnp.where(self.late_steps > 1, jnp.maximum(c, overdue**16), 1)

    def fits(self, mean: Tree, params: Tree, epsilon: float) -> jax.Array:
        """Not if the params are much further from x than the updates took them. Seeds may lead."""

        def squared_gap(param: jax.Array, x: jax.Array) -> jax.Array:
            gap = jnp.abs(param - x) - 2 * epsilon * jnp.abs(param)
            squares = jnp.where(jnp.isfinite(param) & (gap > 0), gap**2, 0)
            return like(squares.sum(tuple(range(jnp.ndim(self.steps), param.ndim))), self.max_gap)

        gap = sum(jax.tree.leaves(jax.tree.map(squared_gap, params, mean)))
        return (self.steps > 0) & ~(gap > _JUMP**2 * self.max_gap)


def first_mean(params: Tree) -> Tree:
    """x. Half precision rounds most steps away, so such a leaf is x + i (its master weights).

    A field of their own would be empty for other leaves, which `optax.tree.map_params` cannot map.
    """
    x, dtypes = trees.finite_part(trees.widen(params)), trees.real_dtypes(params)
    return jax.tree.map(lambda x, t: jax.lax.complex(x, x) if t.itemsize < 4 else x, x, dtypes)


def point(mean: jax.Array, param: jax.Array, dtype: Any) -> jax.Array:
    """y: any master weight that rounds to the param, or else about the nearest value that does."""
    if not jnp.iscomplexobj(mean):
        return param
    # The spacing on the side of 0, which is the narrower at a power of two.
    spacing = arrays.binade(jnp.abs(param) * (1 - 2.0**-16)) * float(jnp.finfo(dtype).eps)
    nearest = param + jnp.clip(mean.imag - param, -0.49 * spacing, 0.49 * spacing)
    return jnp.where(rounded(mean.imag, dtype) == param, mean.imag, nearest)


def moved(rates: Rates, x: jax.Array, y: jax.Array) -> jax.Array:
    """The new x. Held between the two, it stays within any bounds on the params."""
    goal, move = jnp.where(jnp.abs(y) < jnp.inf, y, x), like(rates.move, x)
    new = dithered_add(x, move * (goal - x), rates.shift)
    return jnp.where(move == 1, goal, jnp.clip(new, jnp.minimum(x, goal), jnp.maximum(x, goal)))


def advance(
    rates: Rates, dtype: Any, mean: jax.Array, param: jax.Array, step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A leaf's update and its new mean, given z's step. An infinite param is left out."""
    x = moved(rates, mean.real, y := point(mean, param, dtype))
    new = dithered_add(y, like(rates.own, y) * step + like(rates.pull, y) * (y - x), rates.shift)
    if jnp.iscomplexobj(mean):
        return finite(rounded(new, dtype) - param), jax.lax.complex(x, finite(new))
    return finite(new - y), x
