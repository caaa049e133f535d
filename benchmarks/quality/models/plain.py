"""Linear, dense and convolutional models."""

import flax.linen as nn
import jax
import jax.numpy as jnp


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
