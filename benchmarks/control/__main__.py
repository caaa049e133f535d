"""Trains each optimizer on each environment, and rewrites that environment's table."""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax

import optax_leashed as ol
from benchmarks.control.ppo import STEPS_A_ROLLOUT, train
from benchmarks.report import publish, table

GAMES = ("CartPole-v1", "Acrobot-v1")
ROLLOUTS, SEEDS = 300, 16
RATES, USUAL_RATE = (3e-4, 1e-3, 2e-3, 3e-3, 5e-3, 1e-2), 3e-4


def adam(rate: float, fall: float) -> optax.GradientTransformation:
    schedule = optax.linear_schedule(rate, (1 - fall) * rate, ROLLOUTS * STEPS_A_ROLLOUT)
    return optax.adam(schedule, eps=1e-5)


OURS = {
    "`leashed_adam()`": ol.leashed_adam,
    "`leashed_adam(memory=1000)`": partial(ol.leashed_adam, memory=1000),
    "`leashed_soap()`": ol.leashed_soap,
    "`leashed_cocob()`": ol.leashed_cocob,
}


def trainer(build: Callable[..., optax.GradientTransformation], game: str) -> Callable:
    """From keys and the arguments of `build` to returns, with a row a seed."""

    def seeds(keys: jax.Array, *arguments: float) -> jax.Array:
        return jax.vmap(partial(train, build(*arguments), game, ROLLOUTS))(keys)

    return jax.jit(seeds)


def row(name: str, returns: jax.Array) -> list[str]:
    scores = np.mean(returns, 1), np.asarray(returns[:, -1])
    cells = [name, *(f"{x.mean():.0f} ± {x.std(ddof=1) / len(x) ** 0.5:.0f}" for x in scores)]
    print(*cells, flush=True)
    return cells


def compare(game: str) -> str:
    """Adam is tuned on the very seeds that score it."""
    keys, peer = jax.random.split(jax.random.key(0), SEEDS), trainer(adam, game)
    sweep = {(rate, fall): peer(keys, rate, fall) for rate in RATES for fall in (0.0, 1.0)}
    rate, fall = max(sweep, key=lambda setting: float(sweep[setting].mean()))
    rows = [
        row(f"tuned Adam: {rate:g}, {'decayed' if fall else 'constant'}", sweep[rate, fall]),
        row(f"Adam at {USUAL_RATE:g}, decayed", sweep[USUAL_RATE, 1.0]),
        *(row(name, trainer(build, game)(keys)) for name, build in OURS.items()),
    ]
    return table([game, "whole run", "last tenth"], rows)


if __name__ == "__main__":
    for game in sys.argv[1:] or GAMES:
        publish(f"control-{game}", compare(game))
