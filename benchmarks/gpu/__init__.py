"""Cost and loss on a GPU, at real size. It needs only jax, optax, flax and numpy."""
