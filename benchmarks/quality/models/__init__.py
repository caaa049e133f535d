"""Small Flax models, sized so that a run takes seconds on one core."""
