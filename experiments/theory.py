"""`python -m experiments.theory`, which is `qboost theory`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.theory import JOB

if __name__ == "__main__":
    launch(JOB)
