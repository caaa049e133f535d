"""All that the tuner reads from the arrays in one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.products import inner_products
from optax_leashed._numerics.rounding import finite_part
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback


class Sums(NamedTuple):
    """All but the last two are over the entries that count in this step."""

    entries: Any
    size: Any  # of the params' absolute values
    loss: Any  # <g, w>
    stake: Any  # <g, d>
    squared_length: Any  # of d
    squared_distance: Any  # of w
    slope: Any  # <g, params - average>


class Place(NamedTuple):
    grads: Tree
    params: Tree
    average: Tree
    is_first: jax.Array

    def counts(self) -> Tree:
        """1 where there is a gradient. But a frozen param, on its average, would win for ever."""

        def counts(grad: jax.Array, param: jax.Array, mean: jax.Array) -> jax.Array:
            return like((grad != 0) & ((param != mean) | self.is_first), grad)

        return jax.tree.map(counts, self.grads, self.params, self.average)


def measure(place: Place, direction: Tree, covered: Tree, given: Feedback) -> Sums:
    mask, params = place.counts(), finite_part(place.params)
    grads, counted = optax.tree.mul(mask, given.grads), optax.tree.mul(mask, direction)
    pairs = Sums(
        entries=(mask, mask),
        size=(mask, jax.tree.map(jnp.abs, params)),
        loss=(grads, covered),
        stake=(grads, direction),
        squared_length=(counted, counted),
        squared_distance=(covered, covered),
        slope=(given.grads, optax.tree.sub(params, place.average)),
    )
    return Sums(*inner_products(pairs, given.axes))
