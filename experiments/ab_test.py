"""`python -m experiments.ab_test`, which is `qboost ab_test`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.ab_test import JOB

if __name__ == "__main__":
    launch(JOB)
