"""Boost methods, their projections and their networks."""
