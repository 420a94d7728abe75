"""Streams a Parquet table."""

from collections.abc import Iterator

import pyarrow as pa
from pyarrow import parquet

from qboost_jax.errors import InputError
from qboost_jax.logs import schema, sources
from qboost_jax.logs.schema import Batch, Options
from qboost_jax.logs.sources import Source

_ROWS = 2**18


def _plain(array: pa.Array) -> pa.Array:
    """Numbers stay numbers; anything else becomes text, like a CSV cell."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return array
    return array.cast(pa.string()).cast(pa.binary()).fill_null(b"")


def batches(source: Source, options: Options) -> Iterator[Batch]:
    with sources.reading(source.name), source.open() as file:
        try:
            table = parquet.ParquetFile(file, pre_buffer=False)
            names = table.schema_arrow.names
            headings = {c: names[i] for c, i in schema.locate(source.name, names, options).items()}
            # Parquet packs repeats very well, so the size is judged as 8 bytes a cell.
            size = 8 * table.metadata.num_rows * len(headings)
            sources.check_unpacked(source.name, size, size)
            row = 1
            for part in table.iter_batches(
                _ROWS, columns=list(headings.values()), use_threads=False
            ):
                columns = {column: _plain(part[heading]) for column, heading in headings.items()}
                yield Batch(source.name, columns, headings, row, ".")
                row += len(part)
        except pa.ArrowException as error:
            raise InputError(
                f"{source.name} is truncated or not readable Parquet: {error}"
            ) from error
