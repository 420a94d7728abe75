"""`python -m experiments.sweep`, which is `qboost sweep`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.sweep import JOB

if __name__ == "__main__":
    launch(JOB)
