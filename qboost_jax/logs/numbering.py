"""Numbers the requests that have timestamps or text IDs, which DuckDB sorts on disk.

Only each batch's distinct requests go to DuckDB. Their rows wait in a temporary file.
"""

import contextlib
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.logs import engine, ids, times
from qboost_jax.logs.labels import NUMERIC, Labels
from qboost_jax.logs.rows import Checked, Rows

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_REQUESTS = """
    CREATE TABLE requests AS
    SELECT id, instant FROM (SELECT DISTINCT id, instant FROM seen)
    QUALIFY coalesce(instant - lag(instant) OVER (PARTITION BY id ORDER BY instant) >= $gap, true)
    ORDER BY instant, CASE WHEN $numeric THEN TRY_CAST(id AS DOUBLE) END, natural_key(id), id
"""
_NUMBERS = """
    SELECT requests.rowid, requests.instant
    FROM seen ASOF JOIN requests ON seen.id = requests.id AND seen.instant >= requests.instant
    ORDER BY seen.rowid
"""


def natural_keys(names: pa.ChunkedArray) -> pa.Array:
    """Bytes that sort as `folders.natural_order` does: a number starts with its count of digits."""
    ended = pc.binary_join_element_wise(names.combine_chunks().cast(pa.string()), "", "\0")
    _, offsets, text = ended.buffers()
    offsets = np.frombuffer(offsets, np.int32, len(ended) + 1)
    text = np.frombuffer(text, np.uint8, offsets[-1])
    edges = np.flatnonzero(np.diff(text - np.uint8(ord("0")) < 10, prepend=False))
    starts, ends = edges[::2], edges[1::2]
    others = np.flatnonzero(text != ord("0"))
    firsts = others[others.searchsorted(starts)]
    in_zeros = np.zeros(len(text), np.int8)
    in_zeros[starts] += 1
    in_zeros[firsts] -= 1
    copies = 1 - in_zeros.cumsum()
    copies[starts] += 2
    keys, places = np.repeat(text, copies), np.append(0, copies.cumsum()).astype(np.int32)
    keys[places[starts]], keys[places[starts] + 1] = 1, np.minimum(ends - firsts, 255)
    buffers = [None, pa.py_buffer(places[offsets]), pa.py_buffer(keys)]
    return pa.Array.from_buffers(pa.binary(), len(ended), buffers)


def _in_runs(batches: Iterable[pa.RecordBatch], sizes: list[int]) -> Iterator[np.ndarray]:
    """The same rows as `[columns, size]` arrays."""
    rest, held = iter(batches), np.empty((2, 0), np.int64)
    for size in sizes:
        while held.shape[1] < size:
            held = np.hstack([held, np.array(next(rest).columns)])
        yield held[:, :size]
        held = held[:, size:]


def _coded(labels: Labels, numbers: np.ndarray, spell: Callable, source: str) -> np.ndarray:
    distinct, indices = np.unique(numbers, return_inverse=True)
    return labels.encode(map(spell, distinct.tolist()), source)[indices]


def _filled(log: Checked, rows: Rows, numbers: np.ndarray, instants: np.ndarray) -> Rows:
    assert rows.unnumbered is not None
    own, source = rows.unnumbered.own, rows.origin.source
    if rows.impression is not None:
        rows.impression[own >= 0] = ids.TEXT_KEYS + numbers[own[own >= 0]]
        return rows._replace(unnumbered=None)
    days, ticks = times.cut(instants, log.options)
    period = _coded(log.codes.periods, days, times.date_of, source)[own]
    tick = _coded(log.codes.ticks, ticks, str, source)[own]
    log.codes.check_size(source)
    return rows._replace(period=period, tick=tick, impression=numbers[own], unnumbered=None)


def _open(stack: contextlib.ExitStack, scratch: Path) -> "DuckDBPyConnection":
    database = stack.enter_context(engine.database(scratch / "sorting"))
    database.execute("CREATE TABLE seen (id VARCHAR, instant BIGINT)")
    database.create_function("natural_key", natural_keys, ["VARCHAR"], "BLOB", type="arrow")  # type: ignore
    return database


def numbered(log: Checked, scratch: Path) -> Iterator[Rows]:
    """The log's rows, each with its period, tick and impression. A request is at its first time."""
    with contextlib.ExitStack() as stack:
        waiting = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
        database, sizes, numeric = None, [], True
        for rows in log:
            if rows.unnumbered is None:
                yield rows
                continue
            database = database or _open(stack, scratch)
            names, instants, _ = rows.unnumbered
            instants = np.zeros(len(names), np.int64) if instants is None else instants
            database.from_arrow(pa.table({"id": names, "instant": instants})).insert_into("seen")
            numeric = numeric and not pc.match_substring_regex(names, f"^{NUMERIC}$").false_count
            sizes.append(len(names))
            rest = rows.unnumbered._replace(ids=None, instants=None)
            pickle.dump(rows._replace(unnumbered=rest), waiting, pickle.HIGHEST_PROTOCOL)
        if database is None:
            return
        database.execute(_REQUESTS, {"gap": times.GAP_SECONDS * times.SECOND, "numeric": numeric})
        ((again,),) = database.sql("SELECT count(*) - count(DISTINCT id) FROM requests").fetchall()
        if again:
            log.notes.add(
                f"{again} times a request's ID returns after {times.GAP_SECONDS} seconds or more, "
                "and is read as a new request"
            )
        waiting.seek(0)
        for numbers, instants in _in_runs(database.sql(_NUMBERS).to_arrow_reader(2**18), sizes):
            yield _filled(log, pickle.load(waiting), numbers, instants)
