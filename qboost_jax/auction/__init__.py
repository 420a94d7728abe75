"""Clearing, budgets, welfare and the hindsight optimum."""
