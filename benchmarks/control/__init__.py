"""Reinforcement learning: PPO under `vmap` over seeds, beside tuned Adam."""
