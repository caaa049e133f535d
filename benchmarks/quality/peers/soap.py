"""SOAP (Vyas et al., 2024; arXiv 2409.11321): Adam in the eigenbases of Shampoo's matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


class Leaf(NamedTuple):
    mean: jax.Array
    square: jax.Array  # in the rotated space
    covariances: dict[int, jax.Array]  # for each rotated axis
    bases: dict[int, jax.Array]


def _rotated(x: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for axis, basis in bases.items():
        x = jnp.moveaxis(jnp.tensordot(x, basis, (axis, 0)), -1, axis)
    return x


def _first_bases(leaf: Leaf) -> Leaf:
    bases = {axis: jnp.linalg.eigh(c)[1][:, ::-1] for axis, c in leaf.covariances.items()}
    return leaf._replace(bases=bases)


def _renewed(leaf: Leaf) -> Leaf:
    """One step of power iteration, with the directions in order of their eigenvalues."""
    square, bases = leaf.square, {}
    for axis, basis in leaf.bases.items():
        image = leaf.covariances[axis] @ basis
        order = jnp.argsort(-(basis * image).sum(0))
        square, bases[axis] = square.take(order, axis), jnp.linalg.qr(image[:, order])[0]
    return leaf._replace(square=square, bases=bases)


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, period: int = 10, longest_side: int = 512
) -> optax.GradientTransformation:
    """The first gradient only sets the bases. Vectors and longer sides are not rotated."""

    def start(x: jax.Array) -> Leaf:
        sides = {a: n for a, n in enumerate(x.shape) if x.ndim > 1 and n <= longest_side}
        zeros = {axis: jnp.zeros((n, n), x.dtype) for axis, n in sides.items()}
        return Leaf(jnp.zeros_like(x), jnp.zeros_like(x), zeros, zeros)

    def advance(g: jax.Array, leaf: Leaf, t: jax.Array) -> tuple[jax.Array, Leaf]:
        used = g * (t > 0)
        mean = b1 * leaf.mean + (1 - b1) * used
        square = b2 * leaf.square + (1 - b2) * _rotated(used, leaf.bases) ** 2
        direction = _rotated(mean, leaf.bases) / (jnp.sqrt(square) + 1e-8)
        direction *= jnp.sqrt(1 - b2**t) / (1 - b1 ** jnp.maximum(t, 1))
        covariances = {}
        for axis, covariance in leaf.covariances.items():
            rows = jnp.moveaxis(g, axis, 0).reshape(len(covariance), -1)
            covariances[axis] = b2 * covariance + (1 - b2) * rows @ rows.T
        back = {axis: basis.T for axis, basis in leaf.bases.items()}
        return _rotated(direction, back), Leaf(mean, square, covariances, leaf.bases)

    def update(grads: Any, state: Any, params: Any = None) -> Any:
        (t, leaves), (flat, tree) = state, jax.tree.flatten(grads)
        pairs = [advance(g, leaf, t) for g, leaf in zip(flat, leaves, strict=True)]
        directions, leaves = zip(*pairs, strict=True)
        actions = [lambda ls, f=f: [*map(f, ls)] for f in (lambda x: x, _renewed, _first_bases)]
        leaves = jax.lax.switch((t % period == 0).astype(int) + (t == 0), actions, leaves)
        return tree.unflatten(directions), (t + 1, leaves)

    return optax.GradientTransformation(
        lambda params: (jnp.zeros((), int), [*map(start, jax.tree.leaves(params))]), update
    )
