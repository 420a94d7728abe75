"""`python -m experiments.convert`, which is `qboost convert`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.convert import JOB

if __name__ == "__main__":
    launch(JOB)
