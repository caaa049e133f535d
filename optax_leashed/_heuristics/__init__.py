"""The pieces of `tune_scale` and `leashed_adam`. None has a proof."""
