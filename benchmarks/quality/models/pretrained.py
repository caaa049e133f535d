"""Published models, whose params start as the checkpoint's and keep its names."""

import functools
import math
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.quality.data import hub
from benchmarks.quality.models.plain import patches

_constant = nn.initializers.constant
_exact_gelu = functools.partial(nn.gelu, approximate=False)


def _attention(query: jax.Array, key: jax.Array, value: jax.Array, seen: jax.Array) -> jax.Array:
    """From (batch, token, head, size) to one row a token: XLA's CPU is fastest on matrices."""
    query, key, value = (x.swapaxes(1, 2) for x in (query, key, value))
    scores = jnp.where(seen, query @ key.mT / math.sqrt(query.shape[-1]), -jnp.inf)
    return (nn.softmax(scores) @ value).swapaxes(1, 2).reshape(-1, key.shape[1] * key.shape[3])


class Pretrained(nn.Module):
    checkpoint: str
    layers: int  # the first ones are kept
    classes: int | None = None  # of a new head
    vocabulary: Callable[[], np.ndarray] | None = None  # the tokens kept, if not all

    @nn.nowrap
    def saved(self, name: str) -> np.ndarray:
        return hub.tensors(self.checkpoint)[name]

    def dense(self, name: str, x: jax.Array, is_transposed: bool = True) -> jax.Array:
        kernel, bias = self.saved(f"{name}.weight"), self.saved(f"{name}.bias")
        start = _constant(kernel.T if is_transposed else kernel)
        return nn.Dense(len(bias), kernel_init=start, bias_init=_constant(bias), name=name)(x)

    def norm(self, name: str, x: jax.Array, epsilon: float = 1e-5) -> jax.Array:
        scale, bias = (_constant(self.saved(f"{name}.{part}")) for part in ("weight", "bias"))
        return nn.LayerNorm(epsilon, scale_init=scale, bias_init=bias, name=name)(x)

    def table(self, name: str, rows: int | None = None) -> nn.Embed:
        """Its first `rows`, or else those of the vocabulary."""
        kept = self.vocabulary() if self.vocabulary and not rows else slice(rows)
        table = self.saved(f"{name}.weight")[kept]
        return nn.Embed(*table.shape, embedding_init=_constant(table), name=name)

    def head(self, x: jax.Array) -> jax.Array:
        start = nn.initializers.normal(0.02)
        return nn.Dense(self.classes, kernel_init=start, name="head")(x) if self.classes else x


class Bert(Pretrained):
    """The mean over tokens, as a sentence encoder takes it. Token 0 is padding."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        config, is_word = hub.config(self.checkpoint), tokens > 0
        norm = functools.partial(self.norm, epsilon=config["layer_norm_eps"])
        x = self.table("embeddings.word_embeddings")(tokens)
        x += self.table("embeddings.position_embeddings", tokens.shape[1]).embedding
        x += self.table("embeddings.token_type_embeddings", 1).embedding
        x = norm("embeddings.LayerNorm", x.reshape(tokens.size, -1))
        for at in (f"encoder.layer.{n}" for n in range(self.layers)):
            parts = (self.dense(f"{at}.attention.self.{p}", x) for p in ("query", "key", "value"))
            heads = (p.reshape(*tokens.shape, config["num_attention_heads"], -1) for p in parts)
            x += self.dense(
                f"{at}.attention.output.dense", _attention(*heads, is_word[:, None, None])
            )
            x = norm(f"{at}.attention.output.LayerNorm", x)
            hidden = _exact_gelu(self.dense(f"{at}.intermediate.dense", x))
            x = norm(f"{at}.output.LayerNorm", x + self.dense(f"{at}.output.dense", hidden))
        return self.head(x.reshape(*tokens.shape, -1).mean(1, where=is_word[..., None]))


def _rotary(x: jax.Array) -> jax.Array:
    """Turns the first quarter of each head by its token's place."""
    pairs = x.shape[-1] // 8
    angles = np.arange(x.shape[1])[:, None, None] / 10_000 ** (np.arange(pairs) / pairs)
    (a, b, rest), cos, sin = jnp.split(x, [pairs, 2 * pairs], -1), np.cos(angles), np.sin(angles)
    return jnp.concatenate([a * cos - b * sin, b * cos + a * sin, rest], -1)


class Pythia(Pretrained):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        heads = hub.config(self.checkpoint)["num_attention_heads"]
        x, seen = self.table("gpt_neox.embed_in")(tokens.ravel()), np.tri(tokens.shape[1])
        for at in (f"gpt_neox.layers.{n}" for n in range(self.layers)):
            parts = self.dense(
                f"{at}.attention.query_key_value", self.norm(f"{at}.input_layernorm", x)
            )
            query, key, value = jnp.unstack(parts.reshape(*tokens.shape, heads, 3, -1), axis=3)
            hidden = self.norm(f"{at}.post_attention_layernorm", x)
            hidden = _exact_gelu(self.dense(f"{at}.mlp.dense_h_to_4h", hidden))
            mixed = _attention(_rotary(query), _rotary(key), value, seen)
            x += self.dense(f"{at}.attention.dense", mixed)
            x += self.dense(f"{at}.mlp.dense_4h_to_h", hidden)
        x = self.norm("gpt_neox.final_layer_norm", x)
        return self.table("embed_out").attend(x).reshape(*tokens.shape, -1)


class GPT2(Pretrained):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        config, words = hub.config(self.checkpoint), self.table("transformer.wte")
        dense, length = functools.partial(self.dense, is_transposed=False), tokens.shape[1]
        x = words(tokens) + self.table("transformer.wpe", config["n_positions"]).embedding[:length]
        x = x.reshape(tokens.size, -1)
        for at in (f"transformer.h.{n}" for n in range(self.layers)):
            parts = dense(f"{at}.attn.c_attn", self.norm(f"{at}.ln_1", x))
            heads = jnp.unstack(parts.reshape(*tokens.shape, 3, config["n_head"], -1), axis=2)
            x += dense(f"{at}.attn.c_proj", _attention(*heads, np.tri(length)))
            hidden = nn.gelu(dense(f"{at}.mlp.c_fc", self.norm(f"{at}.ln_2", x)))
            x += dense(f"{at}.mlp.c_proj", hidden)
        return words.attend(self.norm("transformer.ln_f", x)).reshape(*tokens.shape, -1)


class ResNet18(Pretrained):
    """`layers` counts its stages. BatchNorm keeps the checkpoint's statistics."""

    def block(self, conv: str, norm: str, x: jax.Array, stride: int = 1) -> jax.Array:
        kernel = self.saved(f"{conv}.weight").T.swapaxes(0, 1)
        channels, x = kernel.shape[-1], patches(x, len(kernel), stride)
        start = _constant(kernel.reshape(-1, channels))
        rows = nn.Dense(channels, False, kernel_init=start, name=conv)(x.reshape(-1, x.shape[-1]))
        mean, variance = (self.saved(f"{norm}.running_{part}") for part in ("mean", "var"))
        scale, bias = (
            self.param(name, _constant(self.saved(name)), channels)
            for name in (f"{norm}.weight", f"{norm}.bias")
        )
        return ((rows - mean) / np.sqrt(variance + 1e-5) * scale + bias).reshape(*x.shape[:3], -1)

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = nn.relu(self.block("conv1", "bn1", images, 2))
        x = patches(x, 3, 2).reshape(len(x), *[(x.shape[1] + 1) // 2] * 2, 9, -1).max(3)
        for at in (f"layer{stage + 1}.{n}" for stage in range(self.layers) for n in (0, 1)):
            shrinks = at.endswith("0") and at != "layer1.0"
            hidden = nn.relu(self.block(f"{at}.conv1", f"{at}.bn1", x, 2 if shrinks else 1))
            if shrinks:
                x = self.block(f"{at}.downsample.0", f"{at}.downsample.1", x, 2)
            x = nn.relu(x + self.block(f"{at}.conv2", f"{at}.bn2", hidden))
        return self.head(x.mean((1, 2)))
