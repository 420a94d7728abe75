"""Scores, intervals, frontiers, stress tests and sweeps."""
