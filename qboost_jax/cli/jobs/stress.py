"""Plays a frozen policy or method against other bidders, wrong estimates and other budgets."""

import functools

from qboost_jax.cli import running
from qboost_jax.cli.job import Job
from qboost_jax.experiment.settings import EXPERIMENT, POLICY
from qboost_jax.serving.policy import FADE

JOB = Job(__doc__, (*EXPERIMENT, POLICY, FADE), functools.partial(running.run, "stress"))
