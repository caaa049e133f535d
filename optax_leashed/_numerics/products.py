"""Several inner products in one pass over the arrays."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from optax_leashed._numerics import compiler
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.devices import Axes
from optax_leashed._numerics.trees import Tree

_LONGEST_ROW = 4096  # a row is summed in order, which loses digits


@jax.custom_jvp
@jax.jit
def _sums(*terms: jax.Array) -> list[jax.Array]:
    size = terms[0].size
    width = next(width for width in range(_LONGEST_ROW, 0, -1) if size % width == 0)
    rows = [term.reshape(size // width, width) for term in terms]
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    sums = jax.lax.reduce(rows, zeros, lambda a, b: list(map(operator.add, a, b)), (1,))
    return [part.sum() for part in sums]


_sums.defjvp(lambda terms, tangents: (_sums(*terms), [tangent.sum() for tangent in tangents]))


def inner_products(pairs: Sequence[tuple[Tree, Tree]], axes: Axes) -> list[jax.Array]:
    """On CPU, separate sums would store the terms that they share, and take several times longer.

    A joint one would gather a sharded leaf.
    """
    leaves = jax.tree.leaves(pairs)
    is_sharded = axes or any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    if is_sharded or not (leaves and compiler._is_for_cpu()):
        return [GLOBAL.inner(*pair, axes) for pair in pairs]
    terms = [jax.tree.leaves(jax.tree.map(jnp.multiply, *pair)) for pair in pairs]
    return [GLOBAL.sum(sums) for sums in zip(*map(_sums, *compiler.bundled(*terms)), strict=True)]
