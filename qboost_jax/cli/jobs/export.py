"""Exports a policy with jax.export, for a server that does not have this package."""

import logging
import math
import os

import jax

from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.experiment.own_code import OwnCode
from qboost_jax.experiment.settings import POLICY
from qboost_jax.market.traffic import MAX_ADVERTISERS, MAX_CANDIDATES
from qboost_jax.serving.export import export_policy
from qboost_jax.storage.policies import load_policy
from qboost_jax.support.settings import Setting, Settings, between

_log = logging.getLogger(__name__)

SETTINGS = (
    POLICY,
    Setting("method", None, "The FILE.py:NAME that trained it, if the network is your own."),
    Setting("out_dir", None, "The new folder."),
    Setting("advertisers", 48, "In the market to be served.", between(1, MAX_ADVERTISERS)),
    Setting(
        "candidates", None, "Length of each request's list, if requests list their candidates.",
        between(1, MAX_CANDIDATES), int,
    ),
)  # fmt: skip


def run(settings: Settings) -> None:
    if not (settings.policy and settings.out_dir):
        raise InputError("export needs --policy and --out_dir")
    own = OwnCode.named_in(filter(None, [settings.method]), ())
    policy = load_policy(settings.policy, own.methods.get(settings.method))
    advertisers, candidates = settings.advertisers, settings.candidates
    if mean := policy.settings.get("mean_candidates"):  # It was trained on lists.
        advertisers = settings.given.get("advertisers", policy.settings["advertisers"])
        candidates = candidates or min(math.ceil(mean), advertisers)
    export_policy(policy, advertisers, os.path.expanduser(settings.out_dir), candidates)
    _log.info(f"the export is in {settings.out_dir}; serve it with JAX {jax.__version__}")


JOB = Job(__doc__, SETTINGS, run)
