"""Regret: what the theory promises, and what a run did."""
