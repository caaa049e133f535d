"""Models that draw noise of their own. All but `Posterior` return their loss."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from benchmarks.quality.models.plain import MLP


class VAE(nn.Module):
    """The negative evidence lower bound of binary images, in nats an image."""

    latent: int = 8

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        mean, log_sd = jnp.split(MLP((96,), 2 * self.latent)(x), 2, -1)
        code = mean + jnp.exp(log_sd) * jax.random.normal(self.make_rng("noise"), mean.shape)
        misfit = optax.sigmoid_binary_cross_entropy(MLP((96,), x.shape[1])(code), x).sum(-1)
        return misfit + ((mean**2 + jnp.exp(2 * log_sd) - 1) / 2 - log_sd).sum(-1)


class _Denoiser(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: jax.Array, time: jax.Array) -> jax.Array:
        angles = time * jnp.pi * 2.0 ** jnp.arange(4)
        hidden = nn.Dense(self.width)(jnp.concatenate([x, jnp.sin(angles), jnp.cos(angles)], -1))
        for _ in range(2):
            hidden += nn.Dense(self.width)(nn.silu(nn.LayerNorm()(hidden)))
        return nn.Dense(x.shape[1], kernel_init=nn.initializers.zeros)(hidden)


def _noise_and_time(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    keys = jax.random.split(key)
    return jax.random.normal(keys[0], x.shape), jax.random.uniform(keys[1], (len(x), 1))


class FlowMatching(nn.Module):
    """Predicts the velocity along the straight path from noise to the example."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        noise, time = _noise_and_time(self.make_rng("noise"), x)
        return (_Denoiser(96)(time * x + (1 - time) * noise, time) - (x - noise)) ** 2


class Diffusion(nn.Module):
    """Predicts the noise, under a cosine schedule."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        noise, time = _noise_and_time(self.make_rng("noise"), x)
        noisy = jnp.cos(time * jnp.pi / 2) * x + jnp.sin(time * jnp.pi / 2) * noise
        return (_Denoiser(96)(noisy, time) - noise) ** 2


class Posterior(nn.Module):
    """A full-rank Gaussian over the weights of a logistic regression, under a standard prior.

    Returns the logits of each draw, and the divergence from the prior.
    """

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        size, zeros = x.shape[1], nn.initializers.zeros
        mean, log_sd = self.param("mean", zeros, size), self.param("log_sd", zeros, size)
        root = jnp.tril(self.param("below", zeros, (size, size)), -1) + jnp.diag(jnp.exp(log_sd))
        draws = 4_000 if self.has_rng("scoring") else 1
        weights = mean + jax.random.normal(self.make_rng("noise"), (draws, size)) @ root.T
        return weights @ x.T, ((mean**2).sum() + (root**2).sum() - size) / 2 - log_sd.sum()
