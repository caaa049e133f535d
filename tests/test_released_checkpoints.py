"""State saved by a release must load, whole, and carry on as it would have then.

Never rewrite a file in checkpoints/. For a new optimizer, add a line below and run
`python -m tests.test_released_checkpoints`, which writes only the files that are missing.
"""

from pathlib import Path

import chex
import jax
import optax
import pytest
from flax import serialization

import optax_leashed as ol
from tests.contract.subjects import advance, box, gradients, run, start

FOLDER = Path(__file__).parent / "checkpoints"
RELEASED = {
    "0.1-leashed": ol.leashed(k=0.5),
    "0.1-leashed-leaf": ol.leashed(k=0.5, granularity="leaf"),
    "0.1-leashed-coordinate": ol.leashed(k=0.5, granularity="coordinate"),
    "0.1-leashed-options": ol.track_regret(
        ol.with_averaging(ol.leashed(k=0.5, norm=1.5, restart_factor=100.0))
    ),
    "0.1-bounded": ol.bounded(box),
    "0.1-bounded-curvature": ol.track_regret(ol.bounded(box, adapt_to_curvature=True)),
    "0.1-leashed_adam": ol.leashed_adam(),
    "0.1-tune_scale": ol.tune_scale(optax.sgd(1.0, 0.9)),
}


def carry_on(tx, params, state):
    params, state = advance(tx, params, state, gradients(1))
    return ol.eval_params(state, params)


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_checkpoint_loads_and_continues(name):
    tx, saved = (
        RELEASED[name],
        serialization.msgpack_restore((FOLDER / f"{name}.msgpack").read_bytes()),
    )
    fresh = tx.init(start())
    chex.assert_trees_all_equal_shapes_and_dtypes(
        serialization.to_state_dict(fresh), saved["state"]
    )
    state = jax.device_put(serialization.from_state_dict(fresh, saved["state"]))
    chex.assert_trees_all_close(
        carry_on(tx, saved["params"], state), saved["later"], rtol=1e-3, atol=1e-3
    )


if __name__ == "__main__":
    for name, tx in RELEASED.items():
        if not (file := FOLDER / f"{name}.msgpack").exists():
            params, state = run(tx, start(), gradients())
            contents = {"params": params, "state": state, "later": carry_on(tx, params, state)}
            file.write_bytes(serialization.to_bytes(contents))
