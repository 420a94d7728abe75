"""`python -m experiments.table`, which is `qboost table`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.table import JOB

if __name__ == "__main__":
    launch(JOB)
