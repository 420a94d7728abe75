"""A policy outside the simulator, and its export."""
