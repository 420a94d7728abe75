"""`python -m experiments.evaluate`, which is `qboost evaluate`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.evaluate import JOB

if __name__ == "__main__":
    launch(JOB)
