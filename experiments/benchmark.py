"""`python -m experiments.benchmark`, which is `qboost benchmark`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.benchmark import JOB

if __name__ == "__main__":
    launch(JOB)
