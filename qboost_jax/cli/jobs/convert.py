"""Converts logs once to a compact folder, which --log then opens at once."""

from absl.flags import FlagValues

from qboost_jax.cli import flag_groups
from qboost_jax.cli.days import log_options
from qboost_jax.cli.job import Job
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.logs import compact
from qboost_jax.logs.reader import read_log
from qboost_jax.reports.tables import Table


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.logs(definer)
    definer.string("out_dir", None, "The new folder.")


def run(flags: FlagValues) -> None:
    if not (flags.log and flags.out_dir):
        raise InputError("convert needs --log and --out_dir")
    compact.convert(flags.log, flags.out_dir, log_options(flags))
    days = list(read_log(flags.out_dir).days.values())
    say(f"the layout is {'candidates' if days[0].candidates else 'dense'}")
    rows = [
        [day.name, *map(str, (len(day.counts), day.counts.sum(), len(day.advertisers.names)))]
        for day in days
    ]
    print(Table(["period", "ticks", "impressions", "advertisers"], rows).plain())


JOB = Job(__doc__, define, run)
