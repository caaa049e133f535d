"""What a proof promises before a run."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._guarantee.cocob import promise
from optax_leashed._guarantee.record import own_proof, proven_part
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, leaf_sizes, numbers_only, widen
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, UNKNOWN_REACH, Facts


def regret_bound(
    tx: optax.GradientTransformation,
    radius: ArrayLike,
    *,
    steps: ArrayLike,
    max_gradient: ArrayLike,
    first_gradient: ArrayLike | None = None,
    max_distance: ArrayLike | None = None,
    params: Tree | None = None,
) -> jax.Array:
    """The most regret that `tx` can suffer against any point within `radius` of its start.

    This is the worst case over all streams. `track_regret` gives the tighter bound that follows
    from the gradients of one run. With several blocks (leaves or coordinates), the bound is for
    one block: add them up. It works under `jit`, and elementwise on arrays. Under
    `online_to_batch` and for `leashed_cocob` the regret is weighted, as in `certificate`: over
    `steps`, or `memory` if that is less, it bounds the average's excess loss. Under `with_fading`
    it is discounted.

    Args:
        tx: A stack whose parts all have proofs. Any other raises a `ValueError` that says why.
        radius: The comparator's distance from the start. Under `constrain`, it must be feasible.
        steps: The number of rounds.
        max_gradient: A bound on each gradient's dual norm; for a bettor, the last hint. The
            coordinates of `leashed_cocob` share hints, so bound them all.
        first_gradient: The norm of the first gradient that is not 0; for `coin_betting`, the
            first hint. Needed unless `tx` has an `initial_hint`, which `as_printed` must have.
            `leashed_cocob` and `tanh_betting` do without.
        max_distance: The furthest a point played can be from the start. Needed by `bounded`
            and `remove_hints`, which have no leash.
        params: A tree like the params. Needed where `constrain` joins several blocks into one.

    Examples:
        >>> promise = ol.regret_bound(
        ...     ol.leashed(), 10.0, steps=10**6, max_gradient=1.0, first_gradient=1.0
        ... )
        >>> print(f"{promise / 10**6:.2f} a step")
        0.31 a step
    """
    given = {"radius": radius, "steps": steps, "max_gradient": max_gradient}
    for name, value in {**given, "max_distance": max_distance}.items():
        if value is not None and getattr(value, "ndim", 0) == 0:
            check_range(name, value, at_least=0)
    r, rounds, largest = (jnp.asarray(value, float) for value in given.values())
    if proof := own_proof(tx):
        return promise(proof.options, r, rounds, largest)

    part, bound = proven_part(tx)
    initial_hint, first = part.traits.get("initial_hint"), UNKNOWN_FIRST_HINT
    if first_gradient is not None:
        has_hints = part.needs_hints or part.traits.get("truncates")
        if has_hints and initial_hint is None and getattr(first_gradient, "ndim", 0) == 0:
            check_range("first_gradient", first_gradient, above=0)
        first = jnp.asarray(first_gradient, float)

    hint = jnp.maximum(largest, first if initial_hint is None else initial_hint)
    size = ratio(largest, hint)
    facts = Facts(
        steps=rounds,
        hint=jnp.where(hint > 0, hint, 1),
        first_hint=first,
        norms=rounds * size,
        squares=rounds * size**2,
        reach=UNKNOWN_REACH if max_distance is None else jnp.asarray(max_distance, float),
        leaf_sizes=None if params is None else leaf_sizes(widen(numbers_only(params))),
        exact={"first_hint": True},
    )
    promised = bound(facts, r, unbroken=True)
    return jnp.where(hint > 0, jnp.where(jnp.isnan(promised), jnp.inf, promised), 0)
