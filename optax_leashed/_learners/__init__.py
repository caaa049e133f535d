"""Learners that stand on their own."""
