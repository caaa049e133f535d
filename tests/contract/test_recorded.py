"""Each transformation keeps its path, to a tolerance that lets arithmetic be reordered.

`python -m tests.contract.test_recorded NAME ...` records those paths again. Only a new subject,
`leashed_cocob`, `leashed_adam` and `tune_scale` may be: the others' iterates are promised.
"""

import json
import sys
from pathlib import Path

import numpy as np

from tests.contract.subjects import SUBJECTS, every_subject, gradients, runner, start

FILE = Path(__file__).with_name("recorded.json")
RECORDED = json.loads(FILE.read_text())


def path_of(subject):
    """The moves of a few params, after a push one way and after a weaker push back."""
    back = {name: -0.5 * leaf for name, leaf in gradients(1).items()}
    carry, moves = (start(), subject.build().init(start())), []
    for grads in (gradients(), back):
        carry = runner(subject)(*carry, grads, 8.0)
        moves.append([float(x) for n in "bw" for x in (carry[0][n] - start()[n]).ravel()[:3]])
    return moves


@every_subject
def test_the_path_is_the_recorded_one(subject):
    (name,) = (name for name in SUBJECTS if SUBJECTS[name] is subject)
    for found, recorded in zip(path_of(subject), RECORDED[name], strict=True):
        size = np.abs(recorded).max()
        assert size > 1e-4
        np.testing.assert_allclose(found, recorded, rtol=0, atol=2e-3 * size)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        RECORDED[name] = [[float(f"{x:.6g}") for x in row] for row in path_of(SUBJECTS[name])]
    lines = (f" {json.dumps(name)}: {json.dumps(path)}" for name, path in RECORDED.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
