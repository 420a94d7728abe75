"""Exports a policy with jax.export, for a server that does not have this package."""

from absl.flags import FlagValues

from qboost_jax.cli import flag_groups, from_flags
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.serving.export import export_policy
from qboost_jax.storage.policies import load_policy


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.policy(definer)
    definer.string("out_dir", None, "The new folder.")
    definer.integer(
        "advertisers", 48, "In the market to be served.", lower_bound=1, upper_bound=10_000
    )


def run(flags: FlagValues) -> None:
    if not (flags.policy and flags.out_dir):
        raise InputError("export needs --policy and --out_dir")
    export_policy(load_policy(flags.policy), flags.advertisers, flags.out_dir)
    from_flags.say(f"the export is in {flags.out_dir}")


JOB = Job(__doc__, define, run)
