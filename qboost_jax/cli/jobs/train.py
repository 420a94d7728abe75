"""Trains a boost policy and compares it with baselines on unseen days."""

import functools

from qboost_jax.cli import running
from qboost_jax.cli.job import Job
from qboost_jax.experiment.settings import EXPERIMENT

JOB = Job(__doc__, EXPERIMENT, functools.partial(running.run, "train"))
