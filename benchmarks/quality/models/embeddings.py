"""Models that look up rows of a table, so that most of each gradient is 0."""

import flax.linen as nn
import jax


class Factorised(nn.Module):
    """Scores a pair of ids by the product of their rows, plus a bias for each."""

    rows: tuple[int, int]
    width: int = 16

    @nn.compact
    def __call__(self, pairs: jax.Array) -> jax.Array:
        sides = list(zip(self.rows, pairs.T, strict=True))
        small, zero = nn.initializers.normal(0.05), nn.initializers.zeros
        left, right = (nn.Embed(n, self.width, embedding_init=small)(ids) for n, ids in sides)
        biases = sum(nn.Embed(n, 1, embedding_init=zero)(ids)[:, 0] for n, ids in sides)
        return (left * right).sum(-1) + biases


class BagOfWords(nn.Module):
    """Linear in the counts of the words. Word 0 is padding."""

    vocabulary: int
    outputs: int

    @nn.compact
    def __call__(self, words: jax.Array) -> jax.Array:
        rows = nn.Embed(self.vocabulary, self.outputs, embedding_init=nn.initializers.zeros)(words)
        bias = self.param("bias", nn.initializers.zeros, self.outputs)
        return (rows * (words > 0)[..., None]).sum(1) + bias
