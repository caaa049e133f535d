"""Algorithm 6 and its theorem: adaptive descent on the unit l_2 ball, or mirror descent for l_p."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._core import trees
from optax_leashed._core.arguments import check_optional
from optax_leashed._core.arrays import Sum, discounted, like, power, ratio, root
from optax_leashed._core.blocks import GLOBAL, LEAVES, Blocks
from optax_leashed._core.protocol import Facts, Feedback, reduction, unless_skipped
from optax_leashed._core.trees import Tree


class BallState(NamedTuple):
    dual: Tree  # theta, which for l_2 is the point itself
    largest_gradient: jax.Array  # G, one number a block, as in the next three
    squares: jax.Array  # V / G**2
    squares_carry: jax.Array
    squared_length: jax.Array | None = None  # of theta; None for l_2
    norm: jax.Array | None = None  # p, likewise

    def point(self) -> Tree:
        if self.norm is None or self.squared_length is None:
            return self.dual
        blocks = LEAVES if self.squares.ndim else GLOBAL
        lengths = blocks.spread(root(self.squared_length), self.dual)
        return _mirrored(self.dual, lengths, p=self.norm)


@trees.leafwise
def _mirrored(dual: jax.Array, length: jax.Array, *, p: jax.Array) -> jax.Array:
    """y = |theta|_q sign(theta) (|theta| / |theta|_q)^(q - 1), with q = p / (p - 1)."""
    return length * jnp.sign(dual) * power(ratio(jnp.abs(dual), length), 1 / (p - 1))


def _theorem(facts: Facts, r: jax.Array, *, norm: ArrayLike) -> jax.Array:
    """2 sqrt(2 V / (p - 1)), inside the ball."""
    return jnp.where(r <= 1, facts.hint * 2 * jnp.sqrt(2 * facts.squares / (norm - 1)), jnp.inf)


def unit_ball(
    *, norm: ArrayLike | None = None, granularity: Literal["global", "leaf"] = "global"
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 6: adaptive descent within distance 1 of the start, the "which way" of Leashed.

    Args:
        norm: p, with 1 < p <= 2. The default is the l_2 ball, by a faster path.
        granularity: One ball for all params, or one for each leaf.

    Examples:
        >>> print(ol.play(ol.unit_ball(), jnp.array([[3.0, -4.0]])).params.round(3))
        [-0.6  0.8]
    """
    norm = check_optional("norm", norm, above=1, at_most=2)
    if granularity not in ("global", "leaf"):
        raise ValueError(f'`granularity` must be "global" or "leaf", got {granularity!r}.')
    is_l2 = norm is None or (isinstance(norm, int | float) and norm == 2)
    blocks, p = Blocks(granularity, None if is_l2 else norm), 2.0 if norm is None else norm

    def init(params: Tree) -> BallState:
        sums = [blocks.zeros(params) for _ in range(3 if is_l2 else 4)]
        index = [] if is_l2 else trees.scalars(params, p)
        return BallState(optax.tree.zeros_like(params), *sums, *index)

    def step(state: BallState, feedback: Feedback) -> tuple[Tree, BallState]:
        g, size = feedback.grads, feedback.size
        last = discounted(state.largest_gradient, feedback.discount)
        largest, squares = jnp.maximum(last, size), Sum(state.squares, state.squares_carry)
        squares = squares.rising(size, last, largest, 2)  # V <- V + |g|^2
        rate = ratio(root(ratio(2 * (like(p, size) - 1), squares.value)), largest)
        descent = blocks.scale(-rate, g)
        dual = optax.tree.add(state.dual, descent)  # theta <- theta - sqrt(2 (p - 1) / V) g
        if is_l2:  # the length follows from scalars, so theta is written only once
            slope, square = (feedback.dot(x, state.dual, blocks) for x in (g, state.dual))
            length = root(jnp.maximum(square - 2 * rate * slope + (rate * size) ** 2, 0))
        else:
            length = feedback.but(grads=dual).size
        stretch = jnp.maximum(length, 1)  # theta <- theta / max(1, |theta|)
        dual = unless_skipped(feedback, blocks.scale(1 / stretch, dual), state.dual)
        new = BallState(dual, largest, *squares)
        if is_l2:
            return optax.tree.add(descent, blocks.scale(1 - stretch, dual)), new
        new = new._replace(squared_length=jnp.minimum(length, 1) ** 2, norm=state.norm)
        return optax.tree.sub(new.point(), state.point()), new

    flags: Any = {"granularity": blocks, "takes_discount": True}
    return reduction("unit_ball", None, init, step, bound=Partial(_theorem, norm=p), **flags)
