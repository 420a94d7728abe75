"""Keeps a served policy's state in one file between calls, and gives each next table."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import jax
import numpy as np
import pandas as pd

from qboost_jax.errors import InputError
from qboost_jax.serving import guard
from qboost_jax.serving.live import Live, advance
from qboost_jax.serving.policy import Policy
from qboost_jax.serving.statistics import read_statistics
from qboost_jax.serving.table import check_linear
from qboost_jax.support import files

_log = logging.getLogger(__name__)

_FORMAT = 6
_OWN = ("policy", "day", "opened_by", "campaigns", "spend")  # Beside the state's arrays.


class NextTable(NamedTuple):
    """What `next_table` gives.

    Attributes:
      table: as from `Policy.table`, indexed by the campaigns' own names.
      day, tick: that it is for.
      signs: what the guard watches. It is empty early in a day, and for a policy with no ranges.
      alarms: a sentence for each sign that is outside the range that the policy was tested in.
    """

    table: pd.DataFrame
    day: str
    tick: int
    signs: dict[str, float]
    alarms: list[str]


def _write(path: Path, policy: Policy, live: Live) -> None:
    own = (policy.digest, live.day, live.opened_by, live.campaigns.to_numpy(str), live.spend)
    arrays = dict(zip(_OWN, own, strict=True)) | files.named_leaves(live.state)
    files.write_arrays(path, jax.tree.map(np.asarray, arrays), _FORMAT)


def _read(path: Path, policy: Policy) -> Live:
    _, arrays = files.read_arrays(path)
    if not arrays.keys() >= set(_OWN):
        raise InputError(f"{path} is not a serving state; give --state a file of its own")
    digest, day, opened_by, campaigns, spend = (arrays[name] for name in _OWN)
    if str(digest) != policy.digest:
        raise InputError(
            f"{path} is the state of another policy. Give this one a new --state: it catches up "
            "from the day's totals"
        )
    each = jax.ShapeDtypeStruct(campaigns.shape, np.float32)
    template = jax.eval_shape(policy.start_day, each, each, 0.0, each, each)
    state = files.fill(template, arrays, path)
    return Live(str(day), pd.Index(campaigns, name="campaign"), spend, state, str(opened_by))


@contextlib.contextmanager
def alone_with(state: files.PathLike) -> Iterator[Path]:
    """Keeps other processes from the state file, whose path it gives. It may be nested."""
    path = Path(state).expanduser().resolve()
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0, is_singleton=True)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"another process is using {state}; nothing was changed") from error
    except OSError as error:
        raise InputError(f"cannot keep the state in {state}: {error.strerror}") from error
    try:
        yield path
    finally:
        lock.release()


def next_table(
    policy: Policy,
    statistics: files.PathLike | pd.DataFrame,
    state: files.PathLike,
    fade: float = 0.0,
) -> NextTable:
    """Opens the tick that the `statistics` name, and keeps what it must in the file `state`.

    That file is replaced whole or not at all. The same call again gives the same table.
    """
    check_linear(policy.name, policy.method)
    served = policy.faded(fade)
    told = read_statistics(statistics, policy.has_ramp or policy.settings["value_units"] != "money")
    with alone_with(state) as path:
        last = _read(path, policy) if path.exists() else None
        live = advance(policy, last, told)
        table = served.table(live.state).set_axis(live.campaigns)
        if not np.isfinite(table.to_numpy()).all():
            raise InputError(
                "these statistics give a table that is not finite; nothing was changed"
            )
        if live is not last:
            _write(path, policy, live)
    if not (ranges := policy.settings.get(guard.RANGES)):
        _log.info("note: there is no guard, as only `train` gives a policy its tested ranges")
        return NextTable(table, live.day, live.tick, {}, [])
    signs = guard.signs_of(policy, live.state, live.spend)
    return NextTable(table, live.day, live.tick, signs, guard.alarms(signs, ranges))
