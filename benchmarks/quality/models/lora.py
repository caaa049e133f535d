"""Low-rank adapters (Hu et al., 2021) on every kernel of a frozen network, but for a new head."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict


def _as_matrix(path: tuple[str, ...], shape: tuple[int, ...]) -> tuple[int, int]:
    # Attention's kernels split one side into heads: the input of "out", and else the output.
    inputs = math.prod(shape[:-1]) if path[-2] == "out" else shape[0]
    return inputs, math.prod(shape) // inputs


def adapters(frozen: Any, rank: int, key: jax.Array) -> Any:
    """One factor is random and the other 0, so that training starts at the frozen network."""
    factors = {}
    for number, (path, kernel) in enumerate(sorted(flatten_dict(frozen).items())):
        if path[0] == "head":
            factors[path] = kernel
        elif path[-1] == "kernel":
            inputs, outputs = _as_matrix(path, kernel.shape)
            down = jax.random.uniform(jax.random.fold_in(key, number), (inputs, rank), minval=-1)
            factors[path] = (down / math.sqrt(inputs), jnp.zeros((rank, outputs)))
    return factors


def merged(frozen: Any, factors: Any) -> Any:
    flat = flatten_dict(frozen)
    for path, own in factors.items():
        is_whole = path[0] == "head"
        flat[path] = own if is_whole else flat[path] + (own[0] @ own[1]).reshape(flat[path].shape)
    return unflatten_dict(flat)
