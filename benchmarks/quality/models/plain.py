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


def patches(x: jax.Array, side: int, stride: int) -> jax.Array:
    """With a dense layer, a convolution. XLA's own is slow in CPU loops."""
    size, steps = x.shape[1], (1, stride, stride, 1)
    x = jnp.pad(x, ((0, 0), (side // 2,) * 2, (side // 2,) * 2, (0, 0)))
    shifts = [
        jax.lax.slice(x, (0, i, j, 0), (len(x), i + size, j + size, x.shape[3]), steps)
        for i in range(side)
        for j in range(side)
    ]
    return jnp.concatenate(shifts, -1)


class CNN(nn.Module):
    """BatchNorm takes the statistics of its input, so they fit whichever params are scored."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 14, 14, 1)
        for channels in (16, 32):
            x = nn.Dense(channels, use_bias=False)(patches(x, 3, 2))
            x = nn.relu(nn.BatchNorm(use_running_average=False)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))
