"""`python -m experiments.train`, which is `qboost train`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.train import JOB

if __name__ == "__main__":
    launch(JOB)
