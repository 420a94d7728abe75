"""`python -m experiments.export`, which is `qboost export`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.export import JOB

if __name__ == "__main__":
    launch(JOB)
