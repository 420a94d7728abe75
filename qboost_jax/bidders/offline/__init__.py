"""Offline reinforcement learning for the seven learned bidders."""
