"""`qboost JOB --flags`.

It stands outside the package, so that `--help` loads no JAX and an early Ctrl-C ends quietly.
"""

import importlib
import sys
from typing import NoReturn

JOBS = {
    "train": "train a boost policy and compare it with baselines",
    "evaluate": "compare baselines and stored policies",
    "stress": "play a frozen policy against other bidders, errors and budgets",
    "sweep": "train a grid of eta, xi, errors, revenue floors and seeds",
    "reproduce": "every table and figure of the paper",
    "theory": "check the paper's theorems",
    "train_bidders": "train the learned bidders",
    "train_family": "train the shipped policy, across the varied markets",
    "benchmark": "measure speed and memory",
    "inspect": "say how a log is understood, and replay its auctions",
    "convert": "convert logs to a compact form",
    "ab_test": "plan a live experiment: what each design would read, and how long it takes",
    "table": "turn a tick's statistics into the next table for a server",
    "export": "export a policy for serving",
}
_FAILED, _INTERRUPTED = 2, 130


def main() -> NoReturn:
    """The `qboost` command."""
    name, *arguments = sys.argv[1:] or [""]
    if name in JOBS:
        try:
            from qboost_jax.cli.job import launch

            launch(importlib.import_module(f"qboost_jax.cli.jobs.{name}").JOB, arguments)
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED)
    if name == "--version":
        from qboost_jax import __version__

        print(f"qboost-jax {__version__}")
        sys.exit(0)
    usage = "\n".join(f"  {job:14} {about}" for job, about in JOBS.items())
    usage = (
        "usage: qboost JOB [--flags], or qboost --version\n"
        f"`qboost JOB --help` lists a job's flags\n\n{usage}"
    )
    if name in ("-h", "--help", "help"):
        print(usage)
        sys.exit(0)
    print(f"error: unknown job {name!r}\n{usage}" if name else usage, file=sys.stderr)
    sys.exit(_FAILED)


if __name__ == "__main__":
    main()
