"""Reads the statistics that a platform reports as a tick opens. docs/serving.md has the columns."""

import datetime as dt
import hashlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from qboost_jax.errors import InputError
from qboost_jax.support import files

_LABELS, _SHARED = ("campaign", "day"), ("tick", "requests")
_AMOUNTS = ("budget", "cpa", "spend", "value_won", "value_offered", "quality_offered")
_COLUMNS = (*_LABELS, *_SHARED, *_AMOUNTS)
_LARGEST = 1e15  # Sums of more could overflow in float32.


class Statistics(NamedTuple):
    """The arrays have an entry for each campaign."""

    day: str
    tick: int  # that opens
    requests: float  # in the last tick
    campaigns: pd.Index
    budget: np.ndarray
    cpa: np.ndarray
    spend: np.ndarray  # today
    value_won: np.ndarray  # today
    value_offered: np.ndarray  # in the last tick
    quality_offered: np.ndarray  # likewise

    @property
    def amounts(self) -> np.ndarray:
        """`[6, campaigns]`."""
        return np.stack(self[-len(_AMOUNTS) :])

    @property
    def digest(self) -> str:
        """The same for any order of the rows."""
        rows = pd.util.hash_pandas_object(pd.DataFrame(self.amounts.T, self.campaigns))
        content = np.sort(rows.to_numpy()).tobytes() + repr(self.requests).encode()
        return hashlib.sha256(content).hexdigest()[:16]


def day_number(day: str) -> int | None:
    """Puts days in order. None if `day` is neither a whole number nor a date."""
    if re.fullmatch(r"[0-9]{1,18}", day):
        return int(day)
    try:
        return int(f"{dt.datetime.fromisoformat(day):%Y%m%d}")
    except ValueError:
        return None


def _csv(path: Path, first_line: bytes) -> pa.Table:
    """Labels are read as text, so that 007 stays apart from 7."""
    delimiter = chr(max(b",;\t", key=first_line.count))
    parsing = csv.ParseOptions(delimiter=delimiter, newlines_in_values=True)
    headings = csv.read_csv(io.BytesIO(first_line), parse_options=parsing).column_names
    as_text = {heading: pa.string() for heading in headings if _name(heading) in _LABELS}
    return csv.read_csv(path, None, parsing, csv.ConvertOptions(column_types=as_text))


def _name(heading: object) -> str:
    return str(heading).strip().lower()


def _table(path: Path) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            start = file.readline(2**16)
        table = parquet.ParquetFile(path).read() if start.startswith(b"PAR1") else _csv(path, start)
        return table.to_pandas(ignore_metadata=True)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (pa.ArrowException, ValueError) as error:
        raise InputError(f"{path} is not a whole CSV or Parquet file: {error}") from error


class _Columns:
    def __init__(self, frame: pd.DataFrame, source: str) -> None:
        self.frame, self.source = frame, source

    def refuse(self, name: str, is_bad: np.ndarray, wanted: str) -> None:
        if is_bad.any():
            row = int(np.argmax(is_bad))
            given = self.frame[name].iloc[row]
            shown = "empty" if pd.isna(given) or given == "" else repr(str(given))
            raise InputError(
                f"{self.source}, row {row + 1}: {name} is {shown}; it must be {wanted}"
            )

    def labels(self, name: str) -> pd.Index:
        column = self.frame[name]
        text = pd.Index(column.astype(str), name=name)
        self.refuse(name, column.isna().to_numpy() | (text == ""), "given")
        self.refuse(name, np.asarray(text.str.contains("\0", regex=False)), "text without a NUL")
        if pd.api.types.is_float_dtype(column):
            raise InputError(f"{self.source}: {name} must be text or whole numbers, not decimals")
        return text

    def numbers(self, name: str) -> np.ndarray:
        found = pd.to_numeric(self.frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        lowest = -_LARGEST if name == "quality_offered" else 0
        is_good = (found >= lowest) & (found <= _LARGEST)
        wanted = f"a number from {lowest:g} to {_LARGEST:g}"
        if name == "budget":
            is_good, wanted = is_good | (found == np.inf), f"{wanted}, or inf for no limit"
        self.refuse(name, ~is_good, wanted)
        return found

    def one(self, name: str, values: np.ndarray) -> Any:  # noqa: ANN401
        self.refuse(name, values != values[0], "as in row 1, since a file holds one tick")
        return values[0]


def read_statistics(source: files.PathLike | pd.DataFrame, needs_cpa: bool) -> Statistics:
    """Other columns are ignored."""
    if isinstance(source, pd.DataFrame):
        frame, name = source, "the statistics"
    else:
        frame, name = _table(Path(source).expanduser()), str(source)
    frame = frame.rename(columns=_name)
    frame = frame if needs_cpa else frame.drop(columns="cpa", errors="ignore").assign(cpa=1.0)
    for column in _COLUMNS:
        if (count := list(frame.columns).count(column)) != 1:
            raise InputError(
                f"{name} has {count or 'no'} column{'s' * bool(count)} called {column}; it needs "
                f"one each of {', '.join(x for x in _COLUMNS if needs_cpa or x != 'cpa')}"
            )
    if frame.empty:
        raise InputError(f"{name} lists no campaign")
    read = _Columns(frame, name)
    campaigns, day = read.labels("campaign"), read.one("day", read.labels("day").to_numpy())
    read.refuse("campaign", campaigns.duplicated(), "in one row only")
    read.refuse("day", np.array([day_number(day) is None]), "a date such as 2030-01-31, or a count")
    tick, requests = (float(read.one(x, read.numbers(x))) for x in _SHARED)
    read.refuse("tick", np.array([not tick.is_integer()]), "a whole number")
    return Statistics(day, int(tick), requests, campaigns, *map(read.numbers, _AMOUNTS))
