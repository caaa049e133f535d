"""The states of `tune_scale` and of its own directions, as plain dicts, from release to release.

Each function gives the next layout that training can go on from. What a release did not keep is
left at 0, and is measured or earned in the steps that follow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._numerics.trees import Tree, leaf_sizes

Fields = dict[str, Any]
# The fields that hold a tree like the params.
TREES = {"lag", "average", "covered", "fine_params", "rms", "scale", "momentum", "mean_squares"}


def _third(hints: Fields, unit: Any, step_size: Any, params: Tree) -> Fields:
    """0.3's layout, around what both earlier releases kept."""
    hint, steps = hints["hint"], hints["steps"]
    zero, none = jnp.zeros_like(hint), jnp.zeros_like(steps)
    # They cut without limit, and that many cuts would leave the spike guard none to make.
    cuts = jnp.minimum(hints["truncated_steps"], jnp.log2(1.0 + steps).astype(steps.dtype))
    spikes = {"largest_norm": jnp.maximum(hint, unit / jnp.maximum(steps, 1)), "cuts": cuts}
    spikes |= {"threshold": 10 * hint, "gradients": steps}
    earnings = {"step_size": step_size, "best": jnp.where(steps > 0, step_size, 0)}
    return {
        "covered": optax.tree.zeros_like(params),
        "earnings": earnings | dict.fromkeys(["won", "staked", "path", "stride"], zero),
        "spikes": spikes | {"lull": none, "lull_norm": zero},
        "recall": {"kept": zero + 1, "slopes": zero, "squared_slopes": zero},
        "unit": unit,
        "late_steps": none,
    }


def _from_first(old: Fields, params: Tree) -> Fields:
    hints, inner = old["inner"], old["inner"]["inner"]
    return _third(hints, hints["hint"], inner["step_size"], params) | {
        "average": optax.tree.add(params, old["lag"]),
        "allowance": optax.tree.norm(old["lag"], squared=True),
        "steps": old["steps"],
        "base": inner.get("base"),
    }


def _from_second(old: Fields, params: Tree) -> Fields:
    inner, tuning = old["inner"], old["inner"]["tuning"]
    entries = jnp.maximum(tuning["reach"]["entries"], 1)
    unit = tuning["hints"]["unit"] * jnp.sqrt(float(sum(leaf_sizes(params))) / entries)
    new = _third(tuning["hints"], unit, tuning["step_size"], params)
    since_jump = (1 + old["steps"] - old["last_jump"]) / (1 + old["steps"])
    new["recall"]["kept"] = tuning["memory"]["share"] * since_jump.astype(unit.dtype)
    base = inner.get("base")
    if "momentum" in inner:
        base = {**inner["base"], "momentum": inner["momentum"]}
    kept = {"average", "fine_params", "allowance", "steps"} & old.keys()
    return new | {name: old[name] for name in kept} | {"base": base}


def first_mean(old: Fields, fresh: Fields, params: Tree) -> Tree:
    """The average, with any master weights."""

    def mean(model: jax.Array, average: jax.Array, master: jax.Array) -> jax.Array:
        return jax.lax.complex(average, master) if jnp.iscomplexobj(model) else average

    return jax.tree.map(mean, fresh["mean"], old["average"], old.get("fine_params", params))


def l1_spikes(spikes: Fields, params: Tree, unit: Any = 1.0) -> Fields:
    """Norms were l_2, and are l_1, which is at most the root of the entries times as much."""
    names = "largest_norm", "threshold", "lull_norm"
    norms = {name: unit * sum(leaf_sizes(params)) ** 0.5 * spikes[name] for name in names}
    return norms | {name: spikes[name] for name in ("cuts", "gradients", "lull")}


def tuner(old: Fields, fresh: Fields) -> Fields:
    """Today's layout, from any release's. `fresh` is what `init` gives for the params saved."""
    params = jax.tree.map(jnp.real, fresh["mean"])
    if "covered" not in old:
        old = (_from_first if "lag" in old else _from_second)(old, params)

    # With no relative step, the next update measures the units, and goes on from `step_size`.
    was, new, recall = old["earnings"], fresh["earnings"], old["recall"]
    earnings = new | {name: was[name] for name in ("won", "path", "stride")}
    earnings["stakes"] = new["stakes"] + was["staked"] / len(new["stakes"])
    earnings["step_size"] = jnp.where(was["best"] > 0, was["step_size"], new["step_size"])
    window = {"span": recall["kept"], "max_gap": old["allowance"]}
    window |= {name: recall[name] for name in ("slopes", "squared_slopes")}
    return {
        "mean": first_mean(old, fresh, params),
        "displacement": old["covered"],
        "window": window | {name: old[name] for name in ("late_steps", "steps")},
        "earnings": earnings,
        "scaling": {
            "spikes": l1_spikes(old["spikes"], params),
            "unit": sum(leaf_sizes(params)) ** 0.5 * old["unit"],
            "largest": old["spikes"]["largest_norm"],
        },
        "base": old.get("base"),
    }


def direction(old: Fields, fresh: Fields) -> Fields:
    """Likewise for `adam_direction` and `scale_by_soap`."""
    if "rms" in old:
        scale, is_new = jax.tree.map(lambda rms: 1 / (rms + 1e-8), old["rms"]), old["steps"] == 0
        cosines = {
            "glide": fresh["cosines"]["aligned"] * is_new,
            "swing": fresh["cosines"]["opposed"],
        }
        momentum = old.get("momentum", fresh.get("momentum"))
        old = {"scale": scale, "momentum": momentum, "steps": old["steps"]} | cosines
    new = {name: value for name, value in old.items() if name not in ("glide", "swing", "momentum")}
    new["cosines"], m = {"aligned": old["glide"], "opposed": old["swing"]}, old.get("momentum")
    if "descent" in fresh:
        return new | {"descent": optax.tree.scale(-1, m)}
    length = fresh["squared_length"] + optax.tree.norm(m, squared=True)
    return new | {"momentum": m, "squared_length": length}
