"""Learners made from other learners."""
