"""`python -m experiments.reproduce`, which is `qboost reproduce`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.reproduce import JOB

if __name__ == "__main__":
    launch(JOB)
