"""Turns a platform's statistics of a tick into the table that its server uses in the next."""

import json
import logging
from pathlib import Path

from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.experiment.settings import POLICY
from qboost_jax.serving import shipped
from qboost_jax.serving.policy import FADE
from qboost_jax.storage.live import NextTable, alone_with, next_table
from qboost_jax.storage.policies import load_policy
from qboost_jax.support import files
from qboost_jax.support.settings import Setting, Settings
from qboost_jax.support.spreadsheet import as_text

_log = logging.getLogger(__name__)

_FILES = (
    Setting("statistics", None, "A CSV or Parquet file, with a row for each campaign."),
    Setting("state", None, "The file that is kept between calls. The first call makes it."),
    Setting("out", None, "The table to write, as .csv or .parquet."),
)
SETTINGS = (POLICY, *_FILES, FADE)


def _write(made: NextTable, path: Path) -> None:
    table = made.table.reset_index()
    table.insert(1, "day", made.day)
    table.insert(2, "tick", made.tick)
    with files.atomic(path) as draft:
        if path.suffix == ".parquet":
            table.to_parquet(draft, index=False)
        else:
            table = table.assign(campaign=table["campaign"].map(as_text))
            table.to_csv(draft, index=False, lineterminator="\n")


def run(settings: Settings) -> None:
    if missing := [f"--{x.name}" for x in (POLICY, *_FILES) if not settings[x.name]]:
        raise InputError(f"table needs {', '.join(missing)}")
    statistics, state, out = (Path(settings[x.name]).expanduser() for x in _FILES)
    if out.suffix not in (".csv", ".parquet") or out.is_dir():
        raise InputError(f"--out must be a .csv or .parquet file, got {out}")
    if len({path.resolve() for path in (statistics, state, out)}) < len(_FILES):
        raise InputError("--statistics, --state and --out must be three different files")
    name = settings.policy
    policy = shipped.shipped_policy() if shipped.is_named(name) else load_policy(name)
    with alone_with(state):  # So that an older table cannot land on a newer one.
        _write(made := next_table(policy, statistics, state, settings.fade), out)
    for alarm in made.alarms:
        _log.warning("the market has left its tested range: %s. --fade=1 gives no boost", alarm)
    in_range = not made.alarms if made.signs else None
    said = {"day": made.day, "tick": made.tick, "campaigns": len(made.table)}
    print(json.dumps(said | {"in_range": in_range, "signs": made.signs}))


JOB = Job(__doc__, SETTINGS, run)
