"""The online learning game, under `lax.scan`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.devices import varying_like
from optax_leashed._core.trees import Tree, widen


class Run(NamedTuple):
    """A game played. `iterates` and `gradients` have one row a round."""

    iterates: Tree
    gradients: Tree
    params: Tree  # after the last round
    state: Any

    def regret(self, comparator: Tree) -> jax.Array:
        """The sum of <g_t, w_t - comparator> after each round. Skipped rounds add nothing."""

        def one_round(iterate: Tree, gradient: Tree) -> jax.Array:
            gradient = widen(gradient)
            gap = widen(optax.tree.sub(iterate, comparator))
            played = jnp.isfinite(GLOBAL.norm(gradient))
            return jnp.where(played, GLOBAL.inner(gradient, gap), 0)

        return jnp.cumsum(jax.vmap(one_round)(self.iterates, self.gradients))


def play(
    tx: optax.GradientTransformation,
    opponent: Tree | Callable[[jax.Array, Tree], Tree],
    *,
    start: Tree | None = None,
    steps: int | None = None,
    next_hints: ArrayLike | None = None,
) -> Run:
    """Plays any Optax transformation against a stream of gradients, or an adversary.

    In round t the learner plays w_t, is shown g_t, and moves to w_t + update. The whole game is
    one `lax.scan`, so it can go under `jit` and `vmap`.

    Args:
        tx: The learner.
        opponent: Gradients with one row a round, or a function from the round (counted from 0)
            and the point played to the gradient.
        start: w_1. For a stream it defaults to zeros.
        steps: The number of rounds. For a stream it defaults to its length.
        next_hints: For a learner that needs hints: one number, or one a round.

    Returns:
        A named tuple of `iterates`, `gradients`, and the final `params` and `state`. Its method
        `regret(comparator)` gives the linearised regret after each round.

    Examples:
        >>> run = ol.play(optax.sgd(1.0), lambda t, w: jnp.sign(w - 2.0), start=0.0, steps=4)
        >>> print(run.iterates, run.regret(2.0))
        [0. 1. 2. 2.] [2. 3. 3. 3.]
    """
    stream = None
    if callable(opponent):
        if start is None or steps is None:
            raise ValueError("An adversary needs `start=` and `steps=`.")
    else:
        stream = jax.tree.map(jnp.asarray, opponent)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(stream)}
        if len(lengths) != 1 or lengths == {()}:
            raise ValueError("`opponent` must be a function, or arrays with one row a round each.")
        ((length,),) = lengths
        if steps is not None and steps > length:
            raise ValueError(f"`steps` is {steps}, but the stream has only {length} rounds.")
        steps = length if steps is None else steps
        stream = jax.tree.map(lambda leaf: leaf[:steps], stream)
        if start is None:
            start = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), stream)
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 1.0)), start)
    hints = None if next_hints is None else jnp.broadcast_to(next_hints, (steps,))
    tx = optax.with_extra_args_support(tx)

    def one_round(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (params, state), (t, gradient, next_hint) = carry, inputs
        gradient = opponent(t, params) if callable(opponent) else gradient
        extra_args = {} if next_hint is None else {"next_hint": next_hint}
        updates, state = tx.update(gradient, state, params, **extra_args)
        return (optax.apply_updates(params, updates), state), (params, gradient)

    rounds, carry = (jnp.arange(steps), stream, hints), (start, tx.init(start))
    # Under `shard_map`, a state that starts the same on every device need not stay so.
    carry = varying_like(
        carry, lambda: one_round(carry, jax.tree.map(lambda leaf: leaf[0], rounds))[0]
    )
    end, history = jax.lax.scan(one_round, carry, rounds)
    return Run(*history, *end)
