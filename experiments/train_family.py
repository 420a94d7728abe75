"""`python -m experiments.train_family`, which is `qboost train_family`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.train_family import JOB

if __name__ == "__main__":
    launch(JOB)
