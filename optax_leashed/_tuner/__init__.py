"""`tune_scale`, and the direction of `leashed_adam`. Nothing here has a proof."""
