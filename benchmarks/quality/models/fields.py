"""Networks that map a place to a value."""

import math
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.quality.models.plain import MLP


def _uniform(limit: float) -> nn.initializers.Initializer:
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(
        key, shape, dtype, -limit, limit
    )


class Sine(nn.Module):
    """SIREN (Sitzmann et al., 2020). Its hidden weights start at about 0.01."""

    width: int = 40

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        hidden = _uniform(math.sqrt(6 / self.width) / 30)
        for start in (_uniform(1 / x.shape[1]), hidden, hidden):
            x = jnp.sin(30 * nn.Dense(self.width, kernel_init=start)(x))
        return nn.Dense(3, kernel_init=hidden)(x)


class FourierFeatures(nn.Module):
    """Its frequencies are params that get no gradient, and are far larger than the rest."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        frequencies = self.param("frequencies", nn.initializers.normal(20.0), (x.shape[1], 48))
        angles = x @ jax.lax.stop_gradient(frequencies)
        return MLP((64, 64), 3)(jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1))


Field = Callable[[jax.Array], jax.Array]


def _tanh_network(module: nn.Module, dimension: int, width: int = 32) -> Field:
    """A plain function, since Flax's layers cannot be made under `jax.jvp`."""
    sizes = [(dimension, width), (width, width), (width, width), (width, 1)]
    layers = [
        (
            module.param(f"kernel_{i}", nn.initializers.glorot_normal(), size),
            module.param(f"bias_{i}", nn.initializers.zeros, size[1]),
        )
        for i, size in enumerate(sizes)
    ]

    def network(x: jax.Array) -> jax.Array:
        x = 2 * x - 1
        for kernel, bias in layers[:-1]:
            x = jnp.tanh(x @ kernel + bias)
        return (x @ layers[-1][0] + layers[-1][1])[:, 0]

    return network


def _derivative(field: Field, axis: int) -> Field:
    return lambda x: jax.jvp(field, (x,), (jnp.zeros_like(x).at[:, axis].set(1),))[1]


class String(nn.Module):
    """u'', for a u that is 0 at both ends."""

    @nn.compact
    def __call__(self, places: jax.Array) -> jax.Array:
        network = _tanh_network(self, 1)
        slope = _derivative(lambda x: x[:, 0] * (1 - x[:, 0]) * network(x), 0)
        return _derivative(slope, 0)(places)


class Spring(nn.Module):
    """u'' + 4 u' + 200 u, over 200, for a u that starts at 1 and at rest."""

    @nn.compact
    def __call__(self, times: jax.Array) -> jax.Array:
        network = _tanh_network(self, 1)

        def place(t: jax.Array) -> jax.Array:
            return 1 + jnp.tanh(5 * t[:, 0]) ** 2 * network(t)

        speed = _derivative(place, 0)
        return (_derivative(speed, 0)(times) + 4 * speed(times)) / 200 + place(times)


class Rod(nn.Module):
    """u_t - u_xx / 20, for a u that is 0 at both ends and starts as sin(2 pi x)."""

    @nn.compact
    def __call__(self, points: jax.Array) -> jax.Array:
        network = _tanh_network(self, 2)

        def heat(points: jax.Array) -> jax.Array:
            x, t = points.T
            return jnp.sin(2 * jnp.pi * x) + 4 * x * (1 - x) * t * network(points)

        return _derivative(heat, 1)(points) - _derivative(_derivative(heat, 0), 0)(points) / 20
