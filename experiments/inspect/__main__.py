"""`python -m experiments.inspect`, which is `qboost inspect`.

As `inspect.py`, it would hide Python's own module from a script that is run in `experiments`.
"""

from qboost_jax.cli.job import launch
from qboost_jax.cli.jobs.inspect import JOB

if __name__ == "__main__":
    launch(JOB)
