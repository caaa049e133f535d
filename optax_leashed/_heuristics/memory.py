"""How much of the run the average remembers: less while the params keep getting ahead of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_leashed._numerics.scalars import ratio, root

_WINDOWS = 13.0  # the test for a lag reads about one such part of the run
_URGENCY = 300.0  # the memory falls like t ** -_URGENCY for each standard error too many
_FASTEST = 0.05  # the most of it that goes in one step


class MemoryState(NamedTuple):
    share: jax.Array  # of the steps since the last jump
    coins: jax.Array  # the bettor's recent ones, summed with fading weights
    squared_coins: jax.Array  # the sum of those terms' squares


def next_memory(
    state: MemoryState, coin: jax.Array, t: jax.Array, span: jax.Array, threshold: float
) -> MemoryState:
    """A coin below 0 says that the loss still falls from the average on past the params.

    `t` counts the run's steps, and `span` those since the last jump.
    """
    kept = t / (t + _WINDOWS)
    coins, squared_coins = kept * state.coins + coin, kept**2 * state.squared_coins + coin**2
    lag = -ratio(coins, root(squared_coins))
    forgotten = jnp.clip(_URGENCY * (lag - threshold) / t, 0, _FASTEST)
    share = (state.share + (1 - state.share) / span) * (1 - forgotten)
    return MemoryState(share, coins, squared_coins)
