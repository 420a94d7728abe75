"""Training and fitting."""
