"""Training, fitting, evaluation and sweeps."""
