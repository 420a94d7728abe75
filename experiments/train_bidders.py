"""`python -m experiments.train_bidders`, which is `qboost train_bidders`."""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.train_bidders import JOB

if __name__ == "__main__":
    launch(JOB)
