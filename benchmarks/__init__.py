"""Benchmarks of quality, regret, speed and reliability."""
