"""Streams JSON through DuckDB, which gives numbers and strings alike as text."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import engine
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import columnar, json_records, text
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.formats.nested import Path
from qboost_jax.logs.sources import File

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

#: A dict of shapes, a list of one shape, `_PLAIN`, or None where only null was seen.
Shape: TypeAlias = Any

_PLAIN = "VARCHAR"
_SNIFFED_RECORDS, _DEEPEST = 2000, 16


def _merged(shape: Shape, value: object, depth: int = 0) -> Shape:
    """`shape`, grown in place to hold `value`. Where they differ in kind, `shape` stays."""
    if value is None or depth > _DEEPEST:
        return shape
    if isinstance(value, dict) and isinstance(shape := {} if shape is None else shape, dict):
        shape |= {key: _merged(shape.get(key), x, depth + 1) for key, x in value.items()}
    if isinstance(value, list) and isinstance(shape := [None] if shape is None else shape, list):
        for item in value:
            shape[0] = _merged(shape[0], item, depth + 1)
    return _PLAIN if shape is None else shape


def _arrow_type(shape: Shape) -> pa.DataType:
    if isinstance(shape, dict):
        return pa.struct({key: _arrow_type(inner) for key, inner in shape.items()})
    return pa.list_(_arrow_type(shape[0])) if isinstance(shape, list) else pa.string()


def _pruned(shape: Shape, paths: list[Path]) -> Shape:
    if isinstance(shape, dict):
        below = {key: [path[1:] for path in paths if path[0] == key] for key in shape}
        return {key: _pruned(shape[key], rest) for key, rest in below.items() if rest}
    return [_pruned(shape[0], paths)] if isinstance(shape, list) else _PLAIN


def _misfit(shape: Shape, value: object, name: str) -> str | None:
    """Says where `value` lacks a list or an object that `shape` has."""
    if value is None or shape == _PLAIN:
        return None
    if not isinstance(value, type(shape)):
        return f"{name} is not {'a list' if isinstance(shape, list) else 'an object'}"
    if isinstance(value, dict):
        inner = (_misfit(shape[key], value.get(key), key) for key in shape)
    else:
        inner = (_misfit(shape[0], item, f"an item of {name}") for item in value)  # type: ignore[attr-defined]
    return next(filter(None, inner), None)


def _record(source: str, line: bytes, row: int) -> dict:
    try:
        record = json.loads(line.decode())
        json.dumps(record, ensure_ascii=False).encode()  # Refuses half of a surrogate pair.
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}, row {row} is not a whole JSON object in UTF-8; the file is truncated, or "
            f"it is not JSON Lines, with one record on each line: {text.decode(line[:60])!r}"
        ) from error
    if not isinstance(record, dict):
        raise InputError(f"{source}, row {row} is not a JSON object; write one on each line")
    return record


def _has_hole(array: pa.Array) -> np.ndarray:
    """Which records have a null in place of a list or an object."""
    if not pa.types.is_nested(array.type):
        return np.zeros(len(array), bool)
    holes = np.array(array.is_null())
    if pa.types.is_struct(array.type):
        return np.logical_or.reduce([holes, *map(_has_hole, array.flatten())])
    holes[np.asarray(pc.list_parent_indices(array))[_has_hole(array.flatten())]] = True
    return holes


def _parsed(
    database: "DuckDBPyConnection", source: str, lines: pa.Array, rows: np.ndarray, shape: Shape
) -> pa.RecordBatch:
    import duckdb

    try:
        database.register("lines", pa.table({"line": lines.cast(pa.string())}))
        query = database.sql("SELECT from_json(line, ?) FROM lines", params=[json.dumps(shape)])
        records = query.to_arrow_table()[0].combine_chunks()
    except (duckdb.Error, pa.ArrowInvalid) as error:
        for line, row in zip(lines.to_pylist(), rows, strict=True):
            _record(source, line, row)
        raise InputError(f"{source} cannot be read from row {rows[0]} on: {error}") from error
    # DuckDB makes a null of what has the wrong shape, which would pass for a request without bids.
    for index in np.flatnonzero(_has_hole(records)):
        if problem := _misfit(shape, _record(source, lines[index].as_py(), rows[index]), ""):
            raise InputError(f"{source}, row {rows[index]}: {problem}, as it is in earlier rows")
    return pa.RecordBatch.from_struct_array(records)


def batches(source: File, pieces: Iterator[bytes], wanted: Wanted, seen: dict) -> Iterator[Batch]:
    """The fields are those of the first records, and of the longest among those near them.

    `seen` is the shape of the files so far, since a small one may never have some field.
    """
    header = None
    with engine.database() as database:
        for lines, rows in json_records.records(source.name, pieces):
            if header is None:
                longest = np.asarray(pc.binary_length(lines)).argmax()
                for k in (*range(min(len(lines), _SNIFFED_RECORDS)), longest):
                    _merged(seen, _record(source.name, lines[k].as_py(), rows[k]))
                header, fields = columnar.header_of(source, pa.schema(_arrow_type(seen)), wanted)
                shape = _pruned(seen, [path for path in fields.values() if path])
            records = _parsed(database, source.name, lines, rows, shape)
            yield columnar.batch_of(header, fields, records, rows)
