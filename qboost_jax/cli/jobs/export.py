"""Exports a policy with jax.export, for a server that does not have this package."""

import math

from absl.flags import FlagValues

from qboost_jax.cli import flag_groups
from qboost_jax.cli.job import Job
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.market.traffic import MAX_ADVERTISERS, MAX_CANDIDATES
from qboost_jax.serving.export import export_policy
from qboost_jax.storage.policies import load_policy


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.policy(definer)
    definer.string("out_dir", None, "The new folder.")
    definer.integer(
        "advertisers", 48, "In the market to be served.", lower_bound=1, upper_bound=MAX_ADVERTISERS
    )
    definer.integer(
        "candidates",
        None,
        "Length of each request's list, if requests list their candidates.",
        lower_bound=1,
        upper_bound=MAX_CANDIDATES,
    )


def run(flags: FlagValues) -> None:
    if not (flags.policy and flags.out_dir):
        raise InputError("export needs --policy and --out_dir")
    policy, advertisers, candidates = load_policy(flags.policy), flags.advertisers, flags.candidates
    if mean := policy.settings.get("mean_candidates"):  # It was trained on lists.
        advertisers = (
            advertisers if flags["advertisers"].present else policy.settings["advertisers"]
        )
        candidates = candidates or min(math.ceil(mean), advertisers)
    export_policy(policy, advertisers, flags.out_dir, candidates)
    say(f"the export is in {flags.out_dir}")


JOB = Job(__doc__, define, run)
