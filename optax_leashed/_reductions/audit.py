"""Whether a tracked run of `online_to_batch` went as its theorem says."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, totals
from optax_leashed._numerics.rounding import STALL, leeway
from optax_leashed._numerics.scalars import finite, like
from optax_leashed._numerics.trees import Tree, count_if, counter, finite_part
from optax_leashed._protocol import Feedback


class Audit(NamedTuple):
    start: Tree  # what the inner part's points are measured from
    expected_params: Tree
    leeway: Tree  # how far from those rounding may leave the params
    slip: jax.Array  # what rounding has added to the weighted regret
    interpolation: jax.Array
    memory: jax.Array  # 0 for none
    lapses: jax.Array

    @classmethod
    def first(cls, params: Tree, interpolation: ArrayLike, memory: ArrayLike | None) -> "Audit":
        trees = finite_part(params), finite_part(params), optax.tree.zeros_like(params)
        slip = GLOBAL.zeros(params)
        b, span = (jnp.array(0 if x is None else x, slip.dtype) for x in (interpolation, memory))
        return cls(*trees, slip, b, span, counter())

    def rescaled(self, factor: jax.Array) -> "Audit":
        return self._replace(slip=factor * self.slip)

    def has_strayed(self, feedback: Feedback) -> jax.Array:
        trees = feedback.params, self.expected_params, self.leeway
        return totals(_is_off, *trees, axes=feedback.axes)[0] > 0

    def expecting(self, updates: Tree, average: Tree, feedback: Feedback) -> "Audit":
        """In half precision only the update is rounded: the state keeps the params' lost digits."""
        expected = finite_part(optax.tree.add(feedback.params, updates))
        room = jax.tree.map(leeway, feedback.param_dtypes, expected, average, updates)
        return self._replace(expected_params=expected, leeway=room)

    def slipped(self, share: jax.Array, feedback: Feedback, *trees: Tree) -> "Audit":
        """`trees` are the gradient, the inner part's point, and the average before and after."""
        slips = jax.tree.map(partial(_slip, share), feedback.param_dtypes, self.start, *trees)
        return self._replace(slip=self.slip + GLOBAL.sum(slips, feedback.axes))

    def lapsed(self, has_lapsed: jax.Array, b: jax.Array, memory: ArrayLike | None) -> "Audit":
        has_lapsed |= b != self.interpolation
        has_lapsed |= like(0 if memory is None else memory, self.memory) != self.memory
        return self._replace(lapses=count_if(has_lapsed, self.lapses))


def _is_off(param: jax.Array, expected: jax.Array, leeway: jax.Array) -> tuple[jax.Array]:
    return (like(jnp.abs(finite(param) - expected) > leeway, param),)


def _slip(share: jax.Array, dtype: Any, *leaves: jax.Array) -> jax.Array:
    """The regret must be counted at the point that the average really moved towards.

    Rounding takes that away from the inner part's point. The gradient is also taken a little off
    the line on which the theorem has it.
    """
    start, grad, point, old, new = leaves
    gap = (old - start) + (new - old) / like(share, old) - point
    doubt = float(jnp.finfo(dtype).eps) + STALL * float(jnp.finfo(new.dtype).eps)
    return grad * gap + doubt * jnp.abs(grad * new)
