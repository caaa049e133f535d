"""Each transformation keeps its path, to a tolerance that lets arithmetic be reordered.

`python -m tests.contract.test_recorded NAME ...` records those paths again. Only a new one, the
network optimizers and `tune_scale` may be: the others' iterates are promised.
"""

import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import optax_leashed as ol
from tests import own_parts as own
from tests.contract.subjects import READY_MADE, advance, box, gradients, start

FILE = Path(__file__).with_name("recorded.json")
RECORDED = json.loads(FILE.read_text())
TRANSFORMATIONS = {name: subject.build() for name, subject in READY_MADE.items()} | {
    "coin_betting": ol.coin_betting(),
    "remove_hints": ol.remove_hints(ol.coin_betting()),
    "leash": ol.leash(ol.coin_betting()),
    "tanh_betting": ol.tanh_betting(),
    "leash-lean": ol.leash(ol.tanh_betting(), lean=True),
    "unit_ball": ol.unit_ball(),
    "dimension_free": ol.dimension_free(
        ol.leash(ol.coin_betting()), ol.unit_ball(), as_printed=True
    ),
    "constrain": ol.constrain(ol.leashed(), box),
    "with_averaging": ol.with_averaging(ol.leashed()),
    "online_to_batch": ol.online_to_batch(ol.leashed()),
    "online_to_batch-tracked": ol.track_regret(
        ol.online_to_batch(ol.bounded(box), interpolation=1.0)
    ),
    "with_fading": ol.with_fading(ol.leash(ol.tanh_betting()), memory=20.0),
    "track_regret": ol.track_regret(ol.leashed()),
    "with_guarantee": ol.with_guarantee(optax.adam(0.1), k=1.0, initial_wealth=1e-6),
    "learner": ol.learner(ol.leashed(), lambda state: state.inner.point()),
    "reduction": own.cautious(ol.leashed()),
    "tune_scale": ol.tune_scale(optax.sgd(1.0, 0.9)),
    "leashed-leaf": ol.leashed(granularity="leaf"),
    "leashed-coordinate": ol.leashed(granularity="coordinate"),
    "leashed-lp": ol.leashed(norm=1.5),
    "bounded-curvature": ol.bounded(box, adapt_to_curvature=True),
    "leashed_cocob-memory": ol.track_regret(ol.leashed_cocob(memory=20.0)),
    "leashed_adam-memory": ol.leashed_adam(memory=40.0),
}


def path_of(tx):
    """The moves of a few params, after a push one way and after a weaker push back."""
    hints = {"next_hint": 8.0} if ol.as_part(tx).needs_hints else {}
    onward = jax.jit(partial(advance, tx, **hints))
    back = {name: -0.5 * leaf for name, leaf in gradients(1).items()}
    carry, moves = (start(), tx.init(start())), []
    for grads in (gradients(), back):
        carry = onward(*carry, grads)
        moves.append([float(x) for n in "bw" for x in (carry[0][n] - start()[n]).ravel()[:3]])
    return moves


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_the_path_is_the_recorded_one(name):
    for found, recorded in zip(path_of(TRANSFORMATIONS[name]), RECORDED[name], strict=True):
        size = np.abs(recorded).max()
        assert size > 1e-4
        np.testing.assert_allclose(found, recorded, rtol=0, atol=2e-3 * size)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        path = path_of(TRANSFORMATIONS[name])
        RECORDED[name] = [[float(f"{x:.6g}") for x in row] for row in path]
    lines = (f" {json.dumps(name)}: {json.dumps(path)}" for name, path in RECORDED.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
