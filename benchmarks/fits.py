"""Curve fits in raw units, as scientists write them: how many reach the noise floor?"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_leashed as ol
from benchmarks.report import publish, table

STEPS, DRAWS, POINTS = 3_000, 200, 60
NOISE, MISGUESS = 0.02, 0.4  # of the curve's range; in the logarithm of each param
FLOOR = 1.05  # times the loss at the true params
RATES = 10.0 ** np.arange(-4, 3.1, 0.5)
_GRID = np.linspace(0.02, 1, POINTS, dtype=np.float32)


class Model(NamedTuple):
    curve: Callable[..., jax.Array]  # of x and the params
    ranges: dict[str, tuple[float, float]]  # each true param is log-uniform in its range
    x: Callable[..., jax.Array]  # where it is measured, given the true params
    is_vector: bool  # or else the params are a dict


MODELS = {
    "decay": Model(
        lambda x, height, life, base: height * jnp.exp(-x / life) + base,
        {"height": (1e2, 1e4), "life": (1e-3, 1.0), "base": (1.0, 1e2)},
        lambda life, **_: 5 * life * _GRID,
        is_vector=True,
    ),
    "Michaelis-Menten": Model(
        lambda x, top, half: top * x / (half + x),
        {"top": (1e1, 1e4), "half": (1e-3, 1.0)},
        lambda half, **_: 10 * half * _GRID,
        is_vector=False,
    ),
    "Hill": Model(
        lambda x, top, half, slope: top / (1 + jnp.abs(half / x) ** slope),
        {"top": (1e1, 1e4), "half": (1e-3, 1e-1), "slope": (1.0, 3.0)},
        lambda half, **_: half * 1e3 ** (_GRID - 0.5),
        is_vector=True,
    ),
    "logistic growth": Model(
        lambda x, most, rate, first: most / (1 + (most / first - 1) * jnp.exp(-rate * x)),
        {"most": (1e3, 1e4), "rate": (1e-3, 1.0), "first": (1e1, 1e2)},
        lambda rate, **_: 10 / rate * _GRID,
        is_vector=False,
    ),
    "resonance": Model(
        lambda x, height, peak, q: height / jnp.hypot(1 - (x / peak) ** 2, x / peak / q),
        {"height": (1e-3, 1e1), "peak": (1.0, 1e4), "q": (1.0, 4.0)},
        lambda peak, **_: 3 * peak * _GRID,
        is_vector=True,
    ),
    "two decays": Model(
        lambda x, a, fast, b, slow: a * jnp.exp(-fast * x) + b * jnp.exp(-slow * x),
        {"a": (1e3, 1e4), "fast": (0.1, 1.0), "b": (1e2, 1e3), "slow": (1e-3, 1e-2)},
        lambda fast, slow, **_: 0.1 / fast * (30 * fast / slow) ** _GRID,
        is_vector=False,
    ),
}


def excess(model: Model, tx: optax.GradientTransformation, is_ours: bool, key: Any) -> jax.Array:
    """One draw's final loss, over that of its true params."""
    keys, (low, high) = jax.random.split(key, 3), np.log([*model.ranges.values()]).T
    truth = jnp.exp(jax.random.uniform(keys[0], low.shape, minval=low, maxval=high))
    guess = truth * jnp.exp(MISGUESS * jax.random.normal(keys[1], low.shape))

    def named(params: Any) -> dict[str, jax.Array]:
        return params if isinstance(params, dict) else dict(zip(model.ranges, params, strict=True))

    x = model.x(**named(truth))
    clean = model.curve(x, **named(truth))
    y = clean + NOISE * jnp.ptp(clean) * jax.random.normal(keys[2], x.shape)

    def loss(params: Any) -> jax.Array:
        return jnp.mean((model.curve(x, **named(params)) - y) ** 2)

    start = guess if model.is_vector else named(guess)
    run = ol.play(tx, lambda t, params: jax.grad(loss)(params), start=start, steps=STEPS)
    return loss(ol.eval_params(run.state, run.params) if is_ours else run.params) / loss(truth)


def _decayed(peak: Any) -> optax.Schedule:
    unit = optax.warmup_cosine_decay_schedule(0, 1, STEPS // 20, STEPS)
    return lambda step: peak * unit(step)


def shares(model: Model, draws: int, seed: int) -> dict[str, float]:
    keys, others = jax.random.split(jax.random.key(seed), (2, draws))

    def reached(tx: Any, keys: jax.Array, is_ours: bool = False) -> jax.Array:
        return jax.vmap(lambda key: excess(model, tx, is_ours, key) <= FLOOR)(keys)

    adam = jax.jit(lambda rate, keys: reached(optax.adam(_decayed(rate)), keys))
    best = max(RATES, key=lambda rate: adam(rate, others).mean())
    found = {
        name: reached(getattr(ol, name)(), keys, True) for name in ("leashed_adam", "leashed_cocob")
    }
    found["Prodigy"] = reached(optax.contrib.prodigy(_decayed(1.0), safeguard_warmup=True), keys)
    found["tuned Adam"] = adam(best, keys)
    found["Adam, tuned on each draw"] = np.any([adam(rate, keys) for rate in RATES], 0)
    return {name: float(np.mean(each)) for name, each in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="any other prints, and saves nothing")
    seed = parser.parse_args().seed
    rows = {name: shares(model, DRAWS, seed) for name, model in MODELS.items()}
    names = list(rows["decay"])
    rows["all"] = {name: np.mean([row[name] for row in rows.values()]) for name in names}
    text = table(["", *names], ([k, *(f"{row[n]:.1%}" for n in names)] for k, row in rows.items()))
    if seed:
        print(text)
    else:
        publish("fits", text)


if __name__ == "__main__":
    main()
