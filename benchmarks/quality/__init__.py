"""Test loss against a tuned Adam, on real data."""
