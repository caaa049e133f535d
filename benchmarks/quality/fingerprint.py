"""Names the code that makes a run, by the program that it lowers to.

A change to what an optimizer computes gives a new fingerprint, wherever in the package it was made.
A change to a comment, or to another optimizer, does not.
"""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.quality.recipe import Recipe

# The package treats a crowd of tiny leaves apart, so the probe has one.
_SHAPES = [(), (1_000, 1_000), (3, 2, 5), *[(16,)] * 32]


@functools.cache
def fingerprint(recipe: Recipe, weight_decay: float, dtype: Any) -> str:
    def program(params: Any, grads: Any, rate: jax.Array, steps: jax.Array) -> Any:
        tx = recipe.build(rate, steps, weight_decay)
        updates, state = tx.update(grads, tx.init(params), params)
        return updates, jax.tree.leaves(state), recipe.scored(state, params)

    params = [jax.ShapeDtypeStruct(shape, dtype) for shape in _SHAPES]
    traced = jax.jit(program).trace(params, params, jnp.float32(1), jnp.int32(1))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(text.encode()).hexdigest()[:10]
