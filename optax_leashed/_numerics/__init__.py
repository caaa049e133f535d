"""Arithmetic that holds up in float32, on any pytree and any mesh."""
