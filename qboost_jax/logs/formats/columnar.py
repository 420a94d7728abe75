"""Streams Arrow's tables, and those of pandas, Polars and Delta, as batches of cells."""

import contextlib
import dataclasses
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import headings, lakes, schema
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import nested
from qboost_jax.logs.formats.batch import Batch, Header
from qboost_jax.logs.sources import Frame, Source

ROWS = 2**18
_UUID_BYTES = 16


class Table(NamedTuple):
    """Anything that Arrow reads. `parts` streams the columns that it is given."""

    schema: pa.Schema
    parts: Callable[[list[str]], Iterable[pa.RecordBatch]]


def _spelled(raw: bytes) -> str:
    return str(uuid.UUID(bytes=raw)) if len(raw) == _UUID_BYTES else raw.hex()


def _as_text(array: pa.Array) -> pa.Array:
    """Bytes are text if they all read as text, and otherwise IDs, which are spelled in hex."""
    with contextlib.suppress(pa.ArrowInvalid):
        text = array.cast(pa.string())
        if not pc.any(pc.match_substring_regex(text, r"[\x00-\x08\x0e-\x1f]")).as_py():
            return text
    distinct = array.dictionary_encode()
    spelled = pa.array(map(_spelled, distinct.dictionary.to_pylist()), pa.string())
    return spelled.take(distinct.indices)


def plain(array: pa.Array) -> pa.Array:
    """Numbers and timestamps stay as they are; anything else becomes text, like a CSV cell."""
    types = pa.types
    if types.is_dictionary(array.type):
        return plain(plain(array.dictionary).take(array.indices))  # Again, for null indices.
    if isinstance(array, pa.ExtensionArray):
        if array.type.extension_name == "pandas.period":
            return plain(pa.array([str(period) for period in array.to_pandas()]))
        return plain(array.storage)
    if types.is_float16(array.type):
        return array.cast(pa.float32())
    if any(is_a(array.type) for is_a in (types.is_integer, types.is_floating, types.is_timestamp)):
        return array
    raw = (types.is_binary, types.is_large_binary, types.is_fixed_size_binary, types.is_binary_view)
    if any(is_a(array.type) for is_a in raw):
        array = _as_text(array.cast(pa.binary()))
    return array.cast(pa.string()).cast(pa.binary()).fill_null(b"")


def _goes_by_place(kind: pa.Schema, paths: dict[str, nested.Path], wanted: Wanted) -> bool:
    """Whether a record is one advertiser's tick, with lists in place of IDs for the requests."""
    found = wanted.match(list(paths), {})
    if schema.IMPRESSION in found or headings.like(schema.IMPRESSION, paths):
        return False

    def is_listed(name: str) -> bool | None:
        own = found[name][0].headings if name in found else ()
        return any(nested.is_list(kind.field(paths[h][0]).type) for h in own) if own else None

    untimed = schema.TIME not in found and schema.IMPRESSION not in wanted.options.mapping
    listed = [is_listed(name) for name in (schema.TICK, schema.ADVERTISER, schema.P_VALUE)]
    return untimed and listed == [False, False, True]


def header_of(source: Source, kind: pa.Schema, wanted: Wanted) -> tuple[Header, dict]:
    """Also the path to each field that is read."""
    paths = list(nested.paths(pa.struct(kind)))
    names = [".".join(path) for path in paths]
    by_heading = dict(zip(names, paths, strict=True))
    if _goes_by_place(kind, by_heading, wanted):
        names, by_heading[nested.PLACE] = [*names, nested.PLACE], ()
        mapping = wanted.options.mapping | {schema.IMPRESSION: nested.PLACE}
        wanted = dataclasses.replace(
            wanted, options=dataclasses.replace(wanted.options, columns=mapping)
        )
    header = Header.of(source, names, wanted)
    return header, {heading: by_heading[heading] for heading in header.read}


def batch_of(header: Header, fields: dict, records: pa.RecordBatch, rows: np.ndarray) -> Batch:
    # A view cannot be taken from, which spreading does.
    viewless = [plain(a) if pa.types.is_string_view(a.type) else a for a in records.columns]
    records = pa.record_batch(viewless, records.schema.names)
    stored = {heading: path for heading, path in fields.items() if path}
    arrays, rows = nested.spread(header.source.name, records, stored, rows)
    cells = {heading: nested.places(rows) for heading in fields.keys() - stored}
    for heading, array in arrays.items():
        try:
            cells[heading] = plain(array)
        except pa.ArrowNotImplementedError as error:
            raise InputError(
                f"{header.source.name}, column {heading}: {array.type} is neither text nor numbers"
            ) from error
    return Batch(header, cells, rows)


def batches(source: Source, table: Table, wanted: Wanted) -> Iterator[Batch]:
    header, fields = header_of(source, table.schema, wanted)
    row = 1
    for part in table.parts(list(dict.fromkeys(path[0] for path in fields.values() if path))):
        yield batch_of(header, fields, part, np.arange(row, row + len(part)))
        row += len(part)


def _of_pandas(frame: Any) -> pa.Table:  # noqa: ANN401 (pandas is slow to import)
    """With its named index. A column that mixes numbers and text becomes text."""

    def column(series: Any) -> pa.Array:  # noqa: ANN401
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            return pa.array([*map(str, series)], pa.string(), mask=series.isna().to_numpy())

    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    return pa.table([column(x) for _, x in frame.items()], [str(name) for name in frame.columns])


def evened(parts: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A table may be one huge part, or have been put together from thousands of tiny ones."""
    held, rows = [], 0
    for part in itertools.chain(parts, [None]):
        if part is not None:
            held.append(part)
            rows += len(part)
        if held and (part is None or rows >= ROWS):
            yield from pa.Table.from_batches(held).combine_chunks().to_batches(ROWS)
            held, rows = [], 0


def of_stream(stream: pa.RecordBatchReader) -> Table:
    return Table(stream.schema, lambda columns: evened(part.select(columns) for part in stream))


def of_frame(source: Frame, wanted: Wanted) -> Iterator[Batch]:
    content = source.content
    if hasattr(content, "collect_schema"):  # Polars, lazy or not.
        content = content.lazy().collect().to_arrow()
    elif hasattr(content, "iloc") and hasattr(content, "columns"):
        content = _of_pandas(content)
    if not (isinstance(content, lakes.Delta) or hasattr(content, "__arrow_c_stream__")):
        raise InputError(
            f"a log is a path, or a pandas, Polars or Arrow table; got {type(content).__name__}"
        )
    try:
        if isinstance(content, lakes.Delta):
            table = Table(content.schema, lambda columns: evened(content.parts(columns)))
        else:
            table = of_stream(pa.RecordBatchReader.from_stream(content))
        yield from batches(source, table, wanted)
    except pa.ArrowException as error:
        raise InputError(f"{source.name} cannot be read: {error}") from error
