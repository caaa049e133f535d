#!/usr/bin/env bash
# Installs the package outside the checkout, from a wheel and from git, beside the oldest and the
# newest jax and optax allowed, and runs the README's code. Then it runs the GPU's targets with
# only the packages that they may need.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
quick=--xla_backend_optimization_level=0

awk '/^```/ {inside = /python/; next} inside' "$repo/README.md" > example.py
test -s example.py
bash "$repo/scripts/oldest.sh" > oldest.txt
touch newest.txt
for pins in oldest newest; do
    "${PYTHON:-python3}" -m venv $pins
    install=($pins/bin/pip install --quiet --no-compile --constraint $pins.txt)
    test -d dist || $pins/bin/pip wheel --quiet --no-deps --wheel-dir dist "$repo"
    for source in dist/*.whl "git+file://$repo"; do
        echo "Installing $source"
        "${install[@]}" "$source"
        test -f $pins/lib/python*/site-packages/optax_leashed/py.typed
        # The first time, with nothing but its dependencies.
        $pins/bin/python -c "import jax, optax_leashed; print('jax', jax.__version__)"
        "${install[@]}" flax
        XLA_FLAGS=$quick $pins/bin/python example.py
        $pins/bin/pip uninstall --quiet --yes optax-leashed
    done
done

newest/bin/pip install --quiet --no-compile pytest
gpu=(make --directory "$repo" PYTHON="$work/newest/bin/python")
"${gpu[@]}" test-gpu &
XLA_FLAGS=$quick "${gpu[@]}" bench-gpu ARGS=--toy | tee tables.txt
wait $!
test "$(grep -c '^| leashed_.* | defaults |' tables.txt)" = 5  # three in part 2, and two in part 3
! grep -i 'not run\|unfinished' tables.txt
