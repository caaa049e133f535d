"""What `online_to_batch` does when something else moves the params. Otherwise none of it acts."""

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import unshared
from optax_leashed._numerics.devices import Axes, rarely
from optax_leashed._numerics.products import inner_products
from optax_leashed._numerics.rounding import finite_part
from optax_leashed._numerics.scalars import clamped, larger, like, ratio, root, smaller
from optax_leashed._numerics.trees import Tree, largest_entry
from optax_leashed._part import Feedback


def squared_gap(params: Tree, average: Tree, axes: Axes = ()) -> jax.Array:
    gap = optax.tree.sub(params, *unshared(average, 1))
    return GLOBAL.inner(gap, gap, axes)


def finite_squared_gap(params: Tree, average: Tree, axes: Axes = ()) -> jax.Array:
    """With 0 for each param that is not finite. To look for those at every step would be slow."""
    found = squared_gap(params, average, axes)

    def finite() -> jax.Array:
        gap = optax.tree.sub(finite_part(params), average)
        # As two sums, since XLA would store the terms of one.
        return jnp.add(*inner_products([(gap, gap)] * 2, axes)) / 2

    return rarely(~jnp.isfinite(found), finite, found)


def explained_share(allowance: jax.Array, found: jax.Array) -> jax.Array:
    """Of a gap whose square is `found`, how much our own updates explain."""
    return root(ratio(allowance, jnp.where(found > allowance, found, 0), 1.0))


def unused(allowance: jax.Array, found: jax.Array) -> jax.Array:
    """What was allowed and not used. It stays, so that a stage that only damps closes nothing."""
    return jnp.where(allowance > found, allowance - found, 0)


def start_extent(extent: jax.Array, is_first: jax.Array, feedback: Feedback) -> jax.Array:
    """The largest entry of the first params."""

    def measure() -> jax.Array:
        sizes = jax.lax.stop_gradient(jax.tree.map(jnp.abs, finite_part(feedback.params)))
        largest = like(largest_entry(sizes), extent)
        return jax.lax.pmax(largest, feedback.axes) if feedback.axes else largest

    return rarely(is_first, measure, extent)


@jax.jit
def _taken_up(
    move: jax.Array, iterate: jax.Array, point: jax.Array, extent: jax.Array
) -> jax.Array:
    start, limit = iterate - point, 2 * like(extent, point)
    slack = jax.lax.stop_gradient(start - clamped(start, -limit, limit))
    return move - clamped(move, smaller(0, slack), larger(0, slack))


def less_slack(increment: Tree, iterate: Tree, point: Tree, extent: jax.Array) -> Tree:
    """The increment, less any retreat over ground that the params never covered.

    Against a clamp, a bettor wins every round, and runs off to the end of its leash. Its swings
    out there would throw the params as far. That shows as a start which no param had.
    """
    return jax.tree.map(lambda *leaves: _taken_up(*leaves, extent), increment, iterate, point)
