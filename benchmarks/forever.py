"""Twenty million steps with `memory`, in float32, on a linear model whose weights keep moving."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_leashed as ol
from benchmarks.report import publish, table
from benchmarks.streams.learners import recipe

MEMORY, PERIOD, PERIODS, REACTION = 1_000, 100_000, 200, 3_000
WEIGHTS = np.linspace(-2, 2, 8, dtype=np.float32).reshape(4, 2)  # a matrix, so that SOAP rotates
PROVEN = {
    "`leashed_cocob`": ol.leashed_cocob(memory=MEMORY),
    "the recipe for streams": recipe(MEMORY),
    "`with_fading(leashed())`": ol.with_fading(ol.leashed(), memory=MEMORY),
}
HEURISTICS = {
    "`leashed_adam`": ol.leashed_adam(memory=MEMORY),
    "`leashed_soap`": ol.leashed_soap(memory=MEMORY),
}


def scores(tx: optax.GradientTransformation, is_proven: bool, period: int, periods: int) -> Any:
    """For each period: the error soon after the move, the error once settled, and the bound."""
    tx, rng = ol.track_regret(tx) if is_proven else tx, np.random.default_rng(0)

    @jax.jit
    def advance(carry: Any, weights: jax.Array, inputs: jax.Array, noise: jax.Array) -> Any:
        def step(carry: Any, batch: Any) -> Any:
            (params, state), (x, noise) = carry, batch
            updates, state = tx.update(x.T @ (x @ (params - weights) - noise) / 4, state, params)
            params = optax.apply_updates(params, updates)
            return (params, state), jnp.abs(ol.eval_params(state, params) - weights).max()

        (params, state), errors = jax.lax.scan(step, carry, (inputs, noise))
        bound = jnp.nan
        if is_proven:
            bound = ol.certificate(state, comparator=weights, params=params).bound
        soon, settled = errors[REACTION - MEMORY : REACTION], errors[period // 2 :]
        return (params, state), jnp.array([soon.mean(), settled.mean(), bound])

    carry, found = (0 * WEIGHTS, tx.init(0 * WEIGHTS)), []
    for number in range(periods):
        inputs, noise = (rng.standard_normal((period, 4, n), np.float32) for n in WEIGHTS.shape)
        carry, figures = advance(carry, WEIGHTS + number % 2, inputs, 0.3 * noise)
        found.append(figures)
    return np.array(found)


def row(name: str, tx: optax.GradientTransformation) -> list[str]:
    found = scores(tx, name in PROVEN, PERIOD, PERIODS)
    early, late = found[2:12].mean(0), found[-10:].mean(0)
    cells = [f"{a:.3g}, {b:.3g}" for a, b in zip(early, late, strict=True)]
    cells[2] = cells[2] if name in PROVEN else "no proof"
    print(name, *cells, flush=True)
    return [name, *cells, f"{found[1:, 1].max():.3g}"]


if __name__ == "__main__":
    header = ["optimizer", "error after a move", "settled error", "bound", "worst settled error"]
    publish("forever", table(header, [row(*each) for each in (PROVEN | HEURISTICS).items()]))
