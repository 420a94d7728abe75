"""`python -m experiments.stress`, which is `qboost stress`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.stress import JOB

if __name__ == "__main__":
    launch(JOB)
