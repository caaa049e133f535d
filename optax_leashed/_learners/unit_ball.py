"""Adaptive gradient descent on the unit l_2 ball (Algorithm 6), and mirror descent for l_p."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional
from optax_leashed._numerics.blocks import Blocks, conjugate
from optax_leashed._numerics.rounding import Sum
from optax_leashed._numerics.scalars import faded, like, power, ratio, root
from optax_leashed._numerics.trees import Tree, counter, widest_dtype
from optax_leashed._protocol import Facts, Feedback, reduction


class BallState(NamedTuple):
    """Apart from `dual`, `phase` and `norm`, each field holds one number a block."""

    dual: Tree  # theta, which for l_2 is the point itself
    squared_length: jax.Array  # of theta
    largest_gradient: jax.Array  # G
    squares: jax.Array  # V / G**2
    squares_carry: jax.Array
    phase: jax.Array  # unused, but part of the released layout
    norm: jax.Array | None  # p; None for l_2

    def blocks(self) -> Blocks:
        return Blocks("leaf" if self.squared_length.ndim else "global", self.norm)

    def rescaled(self, factor: jax.Array) -> "BallState":
        return self._replace(largest_gradient=faded(self.largest_gradient, factor))

    def point(self) -> Tree:
        if self.norm is None:
            return self.dual
        exponent = conjugate(self.norm, self.dual) - 1
        return jax.tree.map(
            lambda dual, length: (
                length * jnp.sign(dual) * power(ratio(jnp.abs(dual), length), exponent)
            ),
            self.dual,
            self.blocks().spread(root(self.squared_length), self.dual),
        )


def _theorem(facts: Facts, r: jax.Array, *, norm: ArrayLike) -> jax.Array:
    """2 sqrt(2 V / (p - 1)), inside the ball."""
    return jnp.where(r <= 1, facts.hint * 2 * jnp.sqrt(2 * facts.squares / (norm - 1)), jnp.inf)


def unit_ball(
    *, norm: ArrayLike | None = None, granularity: Literal["global", "leaf"] = "global"
) -> optax.GradientTransformationExtraArgs:
    """Adaptive descent that stays within distance 1 of the start: the "which way" of Leashed.

    With q = p / (p - 1), which for the l_2 ball makes y = theta:

        V <- V + |g|_q^2
        theta <- theta - sqrt(2 (p - 1) / V) g
        theta <- theta / max(1, |theta|_q)
        y = |theta|_q sign(theta) (|theta| / |theta|_q)^(q - 1)

    Args:
        norm: p, with 1 < p <= 2. The default is the l_2 ball, by a faster path.
        granularity: One ball for all params, or one for each leaf.

    Examples:
        >>> tx = ol.unit_ball()
        >>> update, state = tx.update(jnp.array([3.0, -4.0]), tx.init(jnp.zeros(2)))
        >>> print(update.round(3))
        [-0.6  0.8]
    """
    norm = check_optional("norm", norm, above=1, at_most=2)
    if granularity not in ("global", "leaf"):
        raise ValueError(f'`granularity` must be "global" or "leaf", got {granularity!r}.')
    if isinstance(norm, int | float) and norm == 2:
        norm = None
    blocks = Blocks(granularity, norm)
    index = 2.0 if norm is None else norm

    def init(params: Tree) -> BallState:
        return BallState(
            dual=optax.tree.zeros_like(params),
            squared_length=blocks.zeros(params),
            largest_gradient=blocks.zeros(params),
            squares=blocks.zeros(params),
            squares_carry=blocks.zeros(params),
            phase=counter(),
            norm=None if norm is None else jnp.array(norm, widest_dtype(params)),
        )

    def step(state: BallState, feedback: Feedback) -> tuple[Tree, BallState]:
        size, axes = feedback.size, feedback.axes
        largest = jnp.maximum(state.largest_gradient, size)
        squares = Sum(state.squares, state.squares_carry)
        squares = squares.rising(size, state.largest_gradient, largest, 2)
        rate = ratio(root(ratio(2 * (like(index, largest) - 1), squares.value)), largest)
        descent = blocks.scale(-rate, feedback.grads)
        dual = optax.tree.add(state.dual, descent)
        if norm is None:  # the length follows from scalars, so theta is written only once
            slope = blocks.inner(feedback.grads, state.dual, axes)
            square = blocks.inner(state.dual, state.dual, axes) - 2 * rate * slope
            length = root(jnp.maximum(square + (rate * size) ** 2, 0))
        else:
            length = blocks.dual_norm(dual, axes)
        stretch = jnp.maximum(length, 1)
        new = feedback.commit(
            state,
            dual=blocks.scale(1 / stretch, dual),
            squared_length=jnp.minimum(length, 1) ** 2,
            largest_gradient=largest,
            squares=squares.value,
            squares_carry=squares.carry,
        )
        if norm is not None:
            return optax.tree.sub(new.point(), state.point()), new
        increment = optax.tree.add(descent, blocks.scale(1 - stretch, new.dual))
        return feedback.unless_skipped(increment), new

    bound, traits = Partial(_theorem, norm=index), {"vector": True}
    return reduction(
        "unit_ball", None, init, step, bound=bound, blocks=blocks, traits=traits, commits=True
    )
