"""The optimizers for networks: plain Optax transformations, with no proof."""
