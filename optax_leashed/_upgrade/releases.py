"""From each release's layout to the next, on plain dicts.

Each function is tried on every node of a state, from the outside in, and leaves alone what it does
not know. `fresh` is the same node of today's first state. What a release did not keep starts as
it is there, and is measured or earned in the steps that follow.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_leashed._core.arrays import like, power, ratio
from optax_leashed._core.trees import Tree, largest_entry

Fields = dict[str, Any]
_ANOTHER_RULE = (
    "The certificate of this run keeps its `regret` and `excess_loss`, but its `bound` is now "
    "infinite: the earlier steps followed another rule."
)


def _node(fields: Any, *path: str) -> Fields:
    """The dict at this path, or an empty one."""
    if not isinstance(fields, dict):
        return {}
    return _node(fields.get(path[0]), *path[1:]) if path else fields


def _only(old: Fields, *names: str) -> Fields:
    return {name: old[name] for name in names if name in old}


def _flat(old: Fields) -> Fields:
    """The fields of a whole stack. Those of outer parts overrule."""
    return (_flat(old["inner"]) if "inner" in old else {}) | _only(old, *old.keys() - {"inner"})


def _params(fresh: Fields) -> Tree:
    return jax.tree.map(jnp.real, fresh.get("mean", {}))


def _mean(old: Fields, fresh: Fields) -> Tree:
    """The average, with any master weights."""

    def mean(model: jax.Array, x: jax.Array, master: jax.Array) -> jax.Array:
        return jax.lax.complex(x, master) if jnp.iscomplexobj(model) else x

    masters = jax.tree.broadcast(old.get("fine_params", _params(fresh)), fresh.get("mean", {}))
    return jax.tree.map(mean, fresh.get("mean", {}), old.get("average", {}), masters)


def _spikes(old: Fields, params: Tree, unit: Any = 1.0) -> Fields:
    """Norms were l_2, and are l_1, which is at most the root of the entries times as much."""
    names = {"largest_norm": "largest_norm", "threshold": "threshold", "quiet_norm": "lull_norm"}
    norms = {new: unit * optax.tree.size(params) ** 0.5 * old[name] for new, name in names.items()}
    return norms | _only(old, "cuts", "gradients") | {"quiet_steps": old["lull"]}


def to_0_2(old: Fields, fresh: Fields) -> Fields:
    """0.1 kept each average as an offset from the params, or from a factor's own point."""
    for name in ("magnitude", "direction"):
        if "lag" in (tuner := _node(old, name, "inner", "inner")):
            tuner["origin"] = old[name]["position"]
    if "unseen_steps" in fresh and old.keys() <= {"lag", "steps", "inner"}:
        average = optax.tree.add(fresh.get("average"), old.get("lag"))
        return fresh | _only(old, "steps", "inner") | {"average": average}
    if not ("earnings" in fresh and "lag" in old):
        return old
    hints, params = old["inner"], old.get("origin", _params(fresh))
    tuning = {"hints": hints | {"unit": hints["hint"]}, "step_size": hints["inner"]["step_size"]}
    tuning |= {"reach": {"entries": optax.tree.size(params)}, "memory": {"share": 1.0}}
    new = {"average": optax.tree.add(params, old["lag"]), "steps": old["steps"], "last_jump": 0}
    inner = {"tuning": tuning} | _only(hints["inner"], "base")
    return new | {"allowance": optax.tree.norm(old["lag"], squared=True), "inner": inner}


def to_0_3(old: Fields, fresh: Fields) -> Fields:
    """0.2's tuner did not earn its step, and Adam's direction kept a root mean square."""
    if "cosines" in fresh and "rms" in old:
        new = {"scale": jax.tree.map(lambda rms: 1 / (rms + 1e-8), old["rms"])}
        new["swing"] = fresh["cosines"]["opposed"]
        new["glide"] = fresh["cosines"]["aligned"] * (old["steps"] == 0)
        return new | _only(fresh, "momentum") | _only(old, "momentum", "steps")
    if not ("earnings" in fresh and "last_jump" in old and "average" in old):
        return old
    inner, tuning, params = old["inner"], old["inner"]["tuning"], _params(fresh)
    hint, steps, step = tuning["hints"]["hint"], tuning["hints"]["steps"], tuning["step_size"]
    unused = float(optax.tree.size(params)) / jnp.maximum(tuning["reach"]["entries"], 1)
    zero, none, unit = 0 * hint, 0 * steps, tuning["hints"]["unit"] * jnp.sqrt(unused)
    # It cut without limit, and that many cuts would leave the spike guard none to make.
    cuts = jnp.minimum(tuning["hints"]["truncated_steps"], like(jnp.log2(1.0 + steps), steps))
    spikes = {"cuts": cuts, "gradients": steps, "threshold": 10 * hint}
    spikes["largest_norm"] = jnp.maximum(hint, unit / jnp.maximum(steps, 1))
    kept = tuning["memory"]["share"] * like(1 - old["last_jump"] / (1 + old["steps"]), hint)
    earnings = dict.fromkeys(["won", "staked", "path", "stride"], zero)
    return _only(old, "average", "fine_params", "allowance", "steps") | {
        "covered": optax.tree.zeros_like(params),
        "earnings": earnings | {"step_size": step, "best": step * (steps > 0)},
        "spikes": spikes | {"lull": none, "lull_norm": zero},
        "recall": {"kept": kept, "slopes": zero, "squared_slopes": zero},
        "base": inner.get("base", {}) | _only(inner, "momentum"),
        "unit": unit,
        "late_steps": none,
    }


def _tuner(old: Fields, fresh: Fields) -> Fields:
    """With no relative step, the next update measures the units, and goes on from `step_size`."""
    was, new, params, base = old["earnings"], fresh["earnings"], _params(fresh), old.get("base", {})
    earnings, span = new | _only(was, "won", "path", "stride"), old["recall"]
    earnings["stakes"] = new["stakes"] + was["staked"] / len(new["stakes"])
    earnings["step_size"] = jnp.where(was["best"] > 0, was["step_size"], new["step_size"])
    scaling = {"spikes": _spikes(old["spikes"], params), "largest": old["spikes"]["largest_norm"]}
    if "skipped_steps" in fresh.get("base", {}) and "skipped_steps" not in base.get("inner", {}):
        base = {"inner": fresh["base"] | {"inner": base}}
    return {
        "mean": _mean(old, fresh),
        "displacement": old["covered"],
        "window": {"max_gap": old["allowance"]} | _only(old, "late_steps", "steps"),
        "span": {"fraction": span["kept"]} | _only(span, "slopes", "squared_slopes"),
        "earnings": earnings,
        "scaling": scaling | {"unit": optax.tree.size(params) ** 0.5 * old["unit"]},
        "base": base["inner"] if base.keys() == {"inner"} else base,
    }


def _direction(old: Fields, fresh: Fields) -> Fields:
    new, m = _only(old, *fresh), old.get("momentum", {})
    new["cosines"] = {"aligned": old["glide"], "opposed": old["swing"]}
    if "descent" in fresh:
        return new | {"descent": optax.tree.scale(-1, m)}
    return new | {"squared_length": fresh["squared_length"] + optax.tree.norm(m, squared=True)}


def _cocob(old: Fields, fresh: Fields) -> Fields:
    """The average, the hints and the length of the steps go on. Bets start from the average.

    A wealth could outgrow today's leash, so the leash starts at least that long.
    """
    if "ledger" in old:
        raise ValueError("it was tracked, unlike `tx`")
    if "magnitude" in old:  # under `dimension_free`, no bettor was a param's own
        none = dict.fromkeys(["winnings", "hint", "norms"], fresh["bettors"]["hint"])
        old = none | {"wealth": 0.0, "alpha": 2.0} | old
    params, wealth, alpha, new = _params(fresh), old["wealth"], old["alpha"], fresh["wealth"]
    sizes, count = jax.tree.map(jnp.abs, old["norms"]), max(optax.tree.size(params), 1)
    if "winnings" not in old:  # in 0.2 each bettor had its own, and most still hold what they got
        wealth = jnp.exp(optax.tree.sum(jax.tree.map(lambda w: jnp.log(w + 1e-30), wealth)) / count)
    if "average" not in old:  # the run starts afresh
        value = wealth * alpha / (optax.tree.sum(sizes) / count + alpha)
        return fresh | {"wealth": new | {"value": 0 * new["value"] + value}}

    def coins(gap: jax.Array, a: jax.Array) -> jax.Array:
        """The S whose bet is the iterate's lead on the average, of which the params have 0.15."""
        share = jnp.clip(ratio(gap, 0.15 * jnp.asarray(wealth)), -0.9, 0.9)
        return (a + alpha) * jnp.arctanh(share)

    unit = 1 / old["weights"]["coming"] if "weights" in old else 1.0  # hints were weighted
    lead, rounds = optax.tree.sub(params, old["average"]), old.get("rounds", old["steps"] / 2)
    window = {"max_gap": old.get("allowance", optax.tree.norm(lead, squared=True))}
    quiet = fresh["spikes"] | {"lull": jnp.int32(0), "lull_norm": fresh["spikes"]["quiet_norm"]}
    bettors = {"hint": optax.tree.scale(unit, old["hint"]), "coin_sizes": sizes}
    return fresh | {
        "mean": _mean(old, fresh),
        "bettors": fresh["bettors"] | bettors | {"coin_sum": jax.tree.map(coins, lead, sizes)},
        "wealth": new | {"value": 0 * new["value"] + wealth, "rounds": new["rounds"] + rounds},
        "window": fresh["window"] | window | _only(old, "steps", "late_steps"),
        "spikes": _spikes(quiet | old.get("spikes", old), params, unit),
        "start_size": fresh["start_size"] + largest_entry(old["average"]),
        "limits": fresh["limits"] | {"radius": fresh["limits"]["radius"] + wealth},
    }


def _tracked_average(old: Fields, fresh: Fields) -> Fields:
    """The weighted regret goes on, and so the excess loss. Cocob's theorem covers no old round."""
    flat, is_cocob = _flat(old), "facts" in fresh
    if "ledger" not in flat:
        raise ValueError("it was not tracked, unlike `tx`")
    new: Fields = fresh | {"inner": _only(flat, *flat.keys() - {"ledger"}) if is_cocob else old}
    if "audit" not in flat:
        fate = "is now infinite" if "average" in flat else "starts afresh, from these params"
        warnings.warn(f"The certificate of this run {fate}.", stacklevel=2)
        return new | {"lapses": fresh["lapses"] + ("average" in flat)}
    if is_cocob:
        warnings.warn(_ANOTHER_RULE, stacklevel=2)
        new["facts"] = fresh["facts"] | {"reach": fresh["facts"]["reach"] + jnp.inf}
    audit, total = flat["audit"], jnp.maximum(flat["weights"]["total"], 1e-30)
    if "start" not in audit:  # 0.2's `leashed_cocob`

        def start(z: jax.Array, wealth: jax.Array, s: jax.Array, a: jax.Array) -> jax.Array:
            bet = wealth * jnp.tanh(s / (a + flat["alpha"]))
            return z - jnp.clip(bet, -flat["radius"], flat["radius"])

        leaves = (flat[name] for name in ("iterate", "wealth", "drift", "norms"))
        audit["start"] = jax.tree.map(start, *leaves)
    loss, slip = optax.tree.sum(_only(flat["ledger"], "loss", "loss_carry")), audit.get("slip", 0)
    gradient = optax.tree.add(*flat["gradient_sum"].values())
    new["mean_gradient"], new["mean_loss"] = optax.tree.scale(1 / total, (gradient, loss + slip))
    new["rounding"] += jnp.abs(slip) / total
    # Nothing says how today's rule would have rounded the last update, so it is trusted.
    new["tolerance"] = jax.tree.map(lambda x: x + jnp.finfo(x.dtype).max, fresh["tolerance"])
    return new | _only(audit, "start", "lapses")


def _faded(inner: Fields) -> Fields:
    """Under `memory`, 0.3 did not top up `coin_betting`, as today's theorem has it."""
    if "ledger" not in inner or "log_wealth" not in str(jax.tree.structure(inner)):
        return inner
    warnings.warn(_ANOTHER_RULE, stacklevel=2)
    reach = jax.tree.map(lambda x: x + jnp.inf, inner["ledger"]["reach"])
    return inner | {"ledger": inner["ledger"] | {"reach": reach}}


def _fading(old: Fields, fresh: Fields) -> Fields:
    """Sizes were multiplied by the last round's weight, which is now 1."""
    unit = (1 + 1 / old["memory"]) / old["weights"]["coming"]
    sizes = "hint", "epoch_hint", "first_hint", "largest_gradient", "loss", "loss_carry"
    marks = {"log_wealth", "drift", "largest_gradient", "radius", "ledger", "loss_carry"}

    def in_units(node: Any) -> Any:
        if not marks & _node(node).keys():  # no state of ours, or one that keeps no size
            return {name: in_units(x) for name, x in node.items()} if _node(node) else node
        scaled = optax.tree.scale(unit, _only(node, *sizes, "gradient_sum"))
        inner = {name: in_units(x) for name, x in _only(node, "inner", "ledger").items()}
        return node | scaled | inner

    new = {"total_weight": unit * old["weights"]["total"], "inner": _faded(in_units(old["inner"]))}
    return new | _only(old, "memory", "lapses")


def _conversion(old: Fields, fresh: Fields) -> Fields:
    weights, new = old["weights"], _only(old, *fresh.keys() & {"iterate", "extent", "inner"})
    for name, was in {"weight": "coming", "total_weight": "total"}.items():
        new[name] = {"value": weights[was], "carry": weights[f"{was}_carry"]}
    if _node(old, "audit").get("memory", 0) > 0:
        new["inner"] = _faded(old["inner"])
    window = {"max_gap": old["allowance"]} | _only(old, "late_steps", "steps")
    return new | {"mean": _mean(old, fresh), "window": window}


def _leash(old: Fields, fresh: Fields) -> Fields:
    if "k" in old:
        radius = jax.tree.map(lambda length: old["k"] * power(length, old["p"]), old.get("length"))
        return _only(old, *fresh) | {"radius": radius}
    hint = old.get("hint", old.get("inner", {}).get("hint"))  # a lean one shared a tanh bettor's
    new = {"largest_gradient": hint, "length": old["steps"]}
    return fresh | _only(old, "radius", "inner") | new


def _with_a_carry(old: Fields, fresh: Fields) -> Fields:
    return old | _only(fresh, "average_carry")


def _tracked(old: Fields, fresh: Fields) -> Fields:
    terms = fresh["terms"] | _only(_node(old, "terms"), *fresh["terms"])
    return old | _only(fresh, "rounding") | {"terms": terms}


def to_0_4(old: Fields, fresh: Fields) -> Fields:
    def gained(name: str, beside: str) -> bool:
        return name in fresh and beside in fresh and name not in old

    is_new = gained("window", "span") or gained("cosines", "steps") or gained("mean_loss", "terms")
    if is_new and not fresh.keys() & {"mean", "start", "scale", "descent"}:
        return fresh  # an empty group of a partition has learned nothing
    # In a stack, our optimizers were parts, which kept no count of skipped steps.
    gained_a_count = "skipped_steps" in _node(fresh, "inner").keys() - _node(old, "inner").keys()
    if gained_a_count and fresh.keys() <= {"position", "inner"}:
        return fresh | {"inner": fresh["inner"] | {"inner": old}}
    is_leash = "truncated_steps" in fresh and old.keys() & {"k", "radius"}
    changes = [
        (gained("position", "inner") and len(fresh) == 2, lambda old, fresh: fresh | old),
        (gained("average_carry", "unseen_steps"), _with_a_carry),
        ("phase" in old and "squares_carry" in fresh, lambda old, fresh: _only(old, *fresh)),
        (is_leash and old.keys() != fresh.keys(), _leash),
        (gained("mean_loss", "lapses"), _tracked_average),
        (gained("rounding", "terms"), _tracked),
        (gained("total_weight", "memory"), _fading),
        (gained("window", "extent"), _conversion),
        (gained("window", "earnings"), _tuner),
        (gained("cosines", "steps"), _direction),
        (gained("delay", "wealth"), lambda old, fresh: _cocob(_flat(old), fresh)),
    ]
    return next((change(old, fresh) for applies, change in changes if applies), old)


RELEASES = to_0_2, to_0_3, to_0_4
