#!/usr/bin/env bash
# Prints the oldest jax and optax that pyproject.toml allows, as pins, one a line.
grep '^dependencies' "$(dirname "$0")/../pyproject.toml" | grep -o '[a-z]*>=[0-9.]*' | sed 's/>=/==/'
