"""Compares baselines and stored policies on the same days."""

import functools

from qboost_jax.cli import running
from qboost_jax.cli.job import Job
from qboost_jax.experiment.settings import EVALUATION

JOB = Job(__doc__, EVALUATION, functools.partial(running.run, "evaluate"))
