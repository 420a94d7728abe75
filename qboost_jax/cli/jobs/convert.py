"""Converts logs once to a compact folder, which --log then opens at once."""

import logging
import os

from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.experiment.settings import LOGS
from qboost_jax.logs import compact
from qboost_jax.logs.reader import read_log
from qboost_jax.logs.schema import options_of
from qboost_jax.reports.tables import Table
from qboost_jax.support.settings import Setting, Settings

_log = logging.getLogger(__name__)

SETTINGS = (*LOGS, Setting("out_dir", None, "The new folder."))


def run(settings: Settings) -> None:
    if not (settings.log and settings.out_dir):
        raise InputError("convert needs --log and --out_dir")
    compact.convert(settings.log, os.path.expanduser(settings.out_dir), options_of(settings))
    days = list(read_log(settings.out_dir).days.values())
    _log.info(f"the layout is {'candidates' if days[0].candidates else 'dense'}")
    rows = [
        [day.name, *map(str, (len(day.counts), day.counts.sum(), len(day.advertisers.names)))]
        for day in days
    ]
    print(Table(["period", "ticks", "impressions", "advertisers"], rows).plain())


JOB = Job(__doc__, SETTINGS, run)
