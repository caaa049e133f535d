"""Small Flax models, sized so that a run takes seconds on one core."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.quality.data import ALPHABET


class Linear(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(x)


class MLP(nn.Module):
    widths: tuple[int, ...]
    outputs: int = 10

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths:
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(self.outputs)(x)


def _patches(x: jax.Array) -> jax.Array:
    """With a dense layer, a 3 x 3 convolution of stride 2. XLA's own is slow in CPU loops."""
    size = x.shape[1]
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
    shifts = [
        jax.lax.slice(x, (0, i, j, 0), (len(x), i + size, j + size, x.shape[3]), (1, 2, 2, 1))
        for i in range(3)
        for j in range(3)
    ]
    return jnp.concatenate(shifts, -1)


class CNN(nn.Module):
    """BatchNorm takes the statistics of its input, so they fit whichever params are scored."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 14, 14, 1)
        for channels in (16, 32):
            x = nn.Dense(channels, use_bias=False)(_patches(x))
            x = nn.relu(nn.BatchNorm(use_running_average=False)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))


class Transformer(nn.Module):
    width: int = 32

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        length = tokens.shape[1]
        x = nn.Embed(len(ALPHABET), self.width)(tokens)
        x += nn.Embed(length, self.width)(jnp.arange(length))
        causal = nn.make_causal_mask(tokens)
        for _ in range(2):
            x += nn.MultiHeadAttention(2, use_bias=False)(nn.LayerNorm()(x), mask=causal)
            x += MLP((4 * self.width,), self.width)(nn.LayerNorm()(x))
        return nn.Dense(len(ALPHABET))(nn.LayerNorm()(x))


class Recurrent(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.RNN(nn.GRUCell(48))(nn.Embed(len(ALPHABET), 16)(tokens))
        return nn.Dense(len(ALPHABET))(x)
