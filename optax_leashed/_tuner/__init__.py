"""`tune_scale`, and the directions of Adam and SOAP. Nothing here has a proof."""
