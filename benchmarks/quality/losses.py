"""Losses. Each is 0 at best, so that a ratio of two means something."""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import xlogy


def squared_error(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return (outputs.reshape(targets.shape) - targets) ** 2


def poisson_deviance(outputs: jax.Array, counts: jax.Array) -> jax.Array:
    log_rate = outputs[:, 0]
    return 2 * (jnp.exp(log_rate) - counts * (log_rate + 1) + xlogy(counts, counts))


def divergence(logits: jax.Array, targets: jax.Array) -> jax.Array:
    """Cross-entropy, less the entropy of the targets."""
    return optax.softmax_cross_entropy(logits, targets) + xlogy(targets, targets).sum(-1)


def negative_elbo(outputs: tuple[jax.Array, jax.Array], labels: jax.Array) -> jax.Array:
    logits, from_prior = outputs
    return optax.sigmoid_binary_cross_entropy(logits, labels).sum(-1) + from_prior


def models_own(losses: jax.Array, _: jax.Array) -> jax.Array:
    return losses
