#!/usr/bin/env bash
# Runs the library's tests on the oldest jax and optax that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
pins=($(bash scripts/oldest.sh))
"${PYTHON:-python3}" -m venv .venv-oldest
.venv-oldest/bin/pip install --quiet --no-compile "${pins[@]}" \
    absl-py chex flax hypothesis matplotlib orbax-checkpoint pytest pytest-xdist scikit-learn
# The files left out test the benchmarks, Optax's own tests and other libraries, at their current
# versions.
.venv-oldest/bin/pytest -q --numprocesses auto --dist worksteal --opt-level 0 \
    --ignore tests/benchmarks --ignore tests/quality \
    --ignore tests/integration/test_optax_contract.py \
    --deselect tests/test_docs.py::test_the_fine_tuning_example_improves_its_checkpoint \
    --ignore tests/integration/test_libraries.py "$@"
