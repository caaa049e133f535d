"""Transformers, and a recurrent network."""

import functools
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.quality.data.text import ALPHABET
from benchmarks.quality.models.plain import MLP

_SMALL = nn.initializers.normal(0.02)
_dense = functools.partial(nn.Dense, use_bias=False, kernel_init=_SMALL)
_norm = functools.partial(nn.LayerNorm, use_bias=False, epsilon=1e-5)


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


class _Blocks(nn.Module):
    """GPT-2's blocks without biases: weights start at 0.02, less where they join the residual."""

    layers: int
    heads: int
    causal: bool
    dtype: Any = None  # of the products. The residual, the norms and the softmax keep the params'

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        batch, length, width = x.shape
        dense = functools.partial(_dense, dtype=self.dtype)
        joining = nn.initializers.normal(0.02 / math.sqrt(2 * self.layers))
        x += self.param("places", _SMALL, (length, width))
        # Rows are tokens throughout: XLA's CPU products are fastest on plain matrices.
        x = x.reshape(-1, width)
        for _ in range(self.layers):
            parts = dense(3 * width)(_norm()(x)).reshape(batch, length, 3, self.heads, -1)
            query, key, value = parts.transpose(2, 0, 3, 1, 4)
            scores = (query @ key.mT).astype(x.dtype) / math.sqrt(width / self.heads)
            if self.causal:
                scores = jnp.where(jnp.tri(length, dtype=bool), scores, -1e9)
            weights = nn.softmax(scores).astype(value.dtype)
            mixed = (weights @ value).transpose(0, 2, 1, 3).reshape(-1, width)
            x += dense(width, kernel_init=joining)(mixed)
            x += dense(width, kernel_init=joining)(nn.gelu(dense(4 * width)(_norm()(x))))
        return _norm()(x).reshape(batch, length, width)


class GPT(nn.Module):
    alphabet: int
    width: int
    layers: int
    heads: int
    dtype: Any = None  # of the products

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        embed = nn.Embed(self.alphabet, self.width, embedding_init=_SMALL)
        x = _Blocks(self.layers, self.heads, causal=True, dtype=self.dtype)(embed(tokens))
        rows, table = nn.dtypes.promote_dtype(x, embed.embedding, dtype=self.dtype)
        return jnp.dot(rows, table.T).astype(x.dtype)


class VisionTransformer(nn.Module):
    """Reads a 14 x 14 image as seven strips."""

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        strips = _dense(32)(images.reshape(-1, 7, 28))
        return _dense(10)(_Blocks(2, 2, causal=False)(strips).mean(1))
