"""The states of 0.2's and 0.3's `leashed_cocob`, and of stacks on its parts, as plain dicts.

The average, the hints and the length of the steps go on. The bets are measured afresh from the
average. Those releases let a wealth outgrow today's leash, so the leash starts at least that long.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._compat.old_tuners import Fields, first_mean, l1_spikes
from optax_leashed._networks.bettors import INTERPOLATION
from optax_leashed._numerics.scalars import ratio
from optax_leashed._numerics.trees import Tree, largest_entry

# The fields that are read as trees like the params, and those that hold further fields.
TREES = {"average", "iterate", "fine_params", "start", "value", "carry"}
TREES |= {"hint", "wealth", "drift", "norms"}
RECORDS = {"weights", "audit", "ledger", "gradient_sum", "spikes"}


def _mean(tree: Tree) -> jax.Array:
    return optax.tree.sum(tree) / max(optax.tree.size(tree), 1)


def _wealth(old: Fields) -> jax.Array:
    if "winnings" in old:
        return old["wealth"]
    # In 0.2 each bettor had its own, and most still hold about what they were given.
    return jnp.exp(_mean(jax.tree.map(lambda w: jnp.log(w + 1e-30), old["wealth"])))


def cocob(old: Fields, fresh: Fields, params: Tree) -> Fields:
    """`old` has the fields of all the parts of one stack. Those of outer parts come first."""
    if "magnitude" in old:  # under `dimension_free`, no bettor was a param's own
        none = fresh["bettors"]["hint"]
        old = {"winnings": none, "hint": none, "norms": none, "wealth": 0.0, "alpha": 2.0} | old
    wealth, alpha, new = jnp.asarray(_wealth(old)), old["alpha"], fresh["wealth"]
    sizes = jax.tree.map(jnp.abs, old["norms"])
    if "average" not in old:  # the run starts afresh
        value = new["value"] * 0 + wealth * alpha / (_mean(sizes) + alpha)
        return fresh | {"wealth": new | {"value": value}}

    unit = 1 / old["weights"]["coming"] if "weights" in old else 1.0  # hints were weighted
    rounds = old.get("rounds", old["steps"] / 2)
    lead = optax.tree.sub(params, old["average"])
    window = {"max_gap": old.get("allowance", optax.tree.norm(lead, squared=True))}
    window |= {name: old[name] for name in ("steps", "late_steps") if name in old}
    spikes = {name: old.get("spikes", old).get(name, x) for name, x in fresh["spikes"].items()}
    bettors = {"hint": optax.tree.scale(unit, old["hint"]), "coin_sizes": sizes}

    def coins(gap: jax.Array, a: jax.Array) -> jax.Array:
        """The S whose bet is the iterate's lead on the average."""
        return (a + alpha) * jnp.arctanh(
            jnp.clip(ratio(gap, (1 - INTERPOLATION) * wealth), -0.9, 0.9)
        )

    bettors["coin_sum"] = jax.tree.map(coins, lead, sizes)
    return fresh | {
        "mean": first_mean(old, fresh, params),
        "bettors": fresh["bettors"] | bettors,
        "wealth": new | {"value": new["value"] * 0 + wealth, "rounds": new["rounds"] + rounds},
        "window": fresh["window"] | window,
        "spikes": l1_spikes(spikes, params, unit),
        "start_size": fresh["start_size"] + largest_entry(jax.tree.map(jnp.abs, old["average"])),
        "limits": fresh["limits"]._replace(radius=fresh["limits"].radius + wealth),
    }


def _start(old: Fields) -> Tree:
    """0.2 did not keep it."""

    def start(z: jax.Array, wealth: jax.Array, s: jax.Array, a: jax.Array) -> jax.Array:
        bet = wealth * jnp.tanh(s / (a + old["alpha"]))
        return z - jnp.clip(bet, -old["radius"], old["radius"])

    return jax.tree.map(start, old["iterate"], old["wealth"], old["drift"], old["norms"])


def tracked(old: Fields, fresh: Fields, params: Tree) -> Fields:
    """The weighted regret goes on, and so the excess loss. Today's theorem covers no old round."""
    if "average" not in old:
        warnings.warn("The certificate of this run starts afresh, from these params.", stacklevel=2)
        return fresh
    warnings.warn(
        "The certificate of this run keeps its `regret` and `excess_loss`, but its `bound` is now "
        "infinite: the earlier steps followed another rule.",
        stacklevel=2,
    )
    audit: Any = old.get("audit", {"lapses": fresh["lapses"] + 1, "start": params})
    total = jnp.maximum(old["weights"]["total"], 1e-30) if "weights" in old else jnp.inf
    loss = optax.tree.sum((old["ledger"]["loss"], old["ledger"]["loss_carry"]))
    gradient = optax.tree.add(old["gradient_sum"]["value"], old["gradient_sum"]["carry"])
    return fresh | {
        "facts": fresh["facts"] | {"reach": fresh["facts"]["reach"] + jnp.inf},
        "start": audit["start"] if "start" in audit else _start(old),
        "mean_gradient": optax.tree.scale(1 / total, gradient),
        "mean_loss": (loss + audit.get("slip", 0)) / total,
        # Nothing says how today's rule would have rounded the last update, so it is trusted.
        "leeway": jax.tree.map(lambda x: x + jnp.finfo(x.dtype).max, fresh["leeway"]),
        "lapses": audit["lapses"],
    }
