"""Which optimizers carry a proof, and what it promises before a run."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._guarantee.bounds import Facts, bound
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.scalars import ratio
from optax_leashed._part import Part

_HINTED_PRODUCT = "dimension_free(coin_betting, unit_ball)"
_AS_PRINTED = "dimension_free(leash(coin_betting), unit_ball, as_printed)"
_PROVEN = (
    "coin_betting",
    "unit_ball",
    "remove_hints(coin_betting)",
    "leash(coin_betting)",
    "dimension_free(leash(coin_betting), unit_ball)",
    _AS_PRINTED,
    f"remove_hints(constrain({_HINTED_PRODUCT}))",
    f"remove_hints(constrain(centred({_HINTED_PRODUCT})))",
)


def proven_part(tx: Any) -> Part:
    part = getattr(tx, "part", None)
    if not isinstance(part, Part):
        raise ValueError(
            "No regret bound is known for a transformation from outside optax_leashed. For a "
            "chain, pass its last stage alone: `optax.chain(..., track_regret(leashed()))`."
        )
    if part.name not in _PROVEN:
        raise ValueError(
            f"No regret bound is known for `{part.name}`: treat it as a heuristic. The proofs "
            "cover `leashed`, `bounded`, `unit_ball`, and `coin_betting` alone or under `leash` "
            "or `remove_hints`, each with or without `with_averaging`."
        )
    return part


def regret_bound(
    tx: optax.GradientTransformation,
    radius: ArrayLike,
    *,
    steps: ArrayLike,
    max_gradient: ArrayLike,
    first_gradient: ArrayLike | None = None,
    max_distance: ArrayLike | None = None,
) -> jax.Array:
    """The most regret that `tx` can suffer against any point within `radius` of its start.

    This is the worst case over all streams. `track_regret` gives the tighter bound that follows
    from the gradients of one run. With several blocks (leaves or coordinates), the bound is for
    one block: add them up. It works under `jit`, and elementwise on arrays.

    Args:
        tx: An optimizer with a proof. Any other raises a `ValueError`.
        radius: The comparator's distance from the start. Under `bounded`, it must be feasible.
        steps: The number of rounds.
        max_gradient: A bound on each gradient's dual norm; for `coin_betting`, the last hint.
        first_gradient: The norm of the first gradient that is not 0; for `coin_betting`, the
            first hint. Needed unless `tx` has an `initial_hint`, which `as_printed` must have.
        max_distance: The furthest a point played can be from the start. Needed by `bounded`
            and `remove_hints`, which have no leash.

    Examples:
        >>> promise = ol.regret_bound(
        ...     ol.leashed(), 10.0, steps=10**6, max_gradient=1.0, first_gradient=1.0
        ... )
        >>> print(f"{promise / 10**6:.2f} a step")
        0.31 a step
    """
    part = proven_part(tx)
    terms = part.terms
    if part.name == _AS_PRINTED and "initial_hint" not in terms:
        raise ValueError(
            "With `as_printed=True`, the first hint is an inner product that can be far under the "
            "first gradient's norm. Give `leash` an `initial_hint`, or use `track_regret`."
        )
    given = {"radius": radius, "steps": steps, "max_gradient": max_gradient}
    first = terms.get("initial_hint", first_gradient if "alpha" in terms else max_gradient)
    if first is None:
        raise ValueError("This bound depends on the first hint: pass `first_gradient=`.")
    if max_distance is None and "truncates" in terms and "k" not in terms:
        raise ValueError("With no leash, this bound needs `max_distance=`.")
    for name, value in {**given, "max_distance": max_distance}.items():
        if value is not None and getattr(value, "ndim", 0) == 0:
            check_range(name, value, at_least=0)
    if getattr(first, "ndim", 0) == 0:
        check_range("first_gradient", first, above=0)

    r, rounds, largest = (jnp.asarray(value, float) for value in given.values())
    first, hint = jnp.asarray(first, float), jnp.maximum(first, largest)
    reach = terms["k"] * rounds ** terms["p"] if "k" in terms else max_distance
    reach = jnp.asarray(0 if reach is None else reach, float)
    size = ratio(largest, hint)
    squares = rounds * size**2
    facts = Facts(rounds, first, hint, rounds * size, squares, reach, squares * (reach + r) ** 2)
    return bound(terms, facts, r)
