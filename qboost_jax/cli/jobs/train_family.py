"""Trains the robust network across the family of varied markets, as the shipped policy was."""

import logging

from qboost_jax.cli.job import Job
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import OUT_DIR
from qboost_jax.learning import family
from qboost_jax.market.rules import RULES
from qboost_jax.serving.shipped import family_policy
from qboost_jax.storage.policies import keep_policy
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import Setting, Settings, between

_log = logging.getLogger(__name__)

SETTINGS = (
    OUT_DIR,
    RULES["seed"],
    Setting("markets", 60, "Varied markets of each of three sizes.", between(1, 500)),
    Setting("rounds", 1000, "Of twelve days' play and some updates.", between(1)),
)


def run(settings: Settings) -> None:
    with output("train_family", settings, settings.config()) as folder:
        if (folder.path / "policy").exists():
            _log.info("this run is already finished")
            return
        _log.info("making the markets' days")
        days = family.samples(settings.markets)
        with progress("training, rounds", settings.rounds) as advance:
            weights = family.train_family(days, settings.rounds, settings.seed, advance)
        keep_policy(family_policy(weights), folder.path / "policy")


JOB = Job(__doc__, SETTINGS, run)
