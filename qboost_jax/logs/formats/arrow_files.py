"""The files that Arrow reads itself: Parquet, ORC, and its own, which Feather's are."""

import re
from collections.abc import Callable, Iterator
from typing import IO

import pyarrow as pa
from pyarrow import feather, parquet

from qboost_jax.errors import InputError
from qboost_jax.logs import unpacking
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import columnar
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.formats.columnar import Table
from qboost_jax.logs.sources import File


def _in_utc(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_in_utc(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_in_utc(kind.value_type))
    return pa.timestamp(kind.unit, kind.tz or "UTC") if pa.types.is_timestamp(kind) else kind


def _parquet(name: str, file: IO[bytes], wanted: Wanted) -> Table:
    table = parquet.ParquetFile(file, pre_buffer=False, buffer_size=2**20)
    about = table.metadata

    def parts(columns: list[str]) -> Iterator[pa.RecordBatch]:
        leaves = {
            k: column
            for k in range(about.num_columns)
            for column in columns
            if f"{table.schema[k].path}.".startswith(f"{column}.")
        }
        groups = map(about.row_group, range(about.num_row_groups))
        bids = sum(max((g.column(k).num_values for k in leaves), default=0) for g in groups)
        # Parquet packs repeats very well, so the size is judged as 8 bytes a cell.
        unpacking.check_unpacked(name, *[8 * bids * len(columns)] * 2)
        # Spark and Hive write INT96 in UTC. Impala does not, which --log_timezone can say.
        int96 = {column for k, column in leaves.items() if table.schema[k].physical_type == "INT96"}
        records = max(columnar.ROWS * about.num_rows // max(bids, 1), 1)
        for part in table.iter_batches(records, columns=columns, use_threads=False):
            if int96 and wanted.options.log_timezone is None:
                zoned = (
                    x.with_type(_in_utc(x.type)) if x.name in int96 else x for x in part.schema
                )
                part = part.cast(pa.schema(zoned))
            yield part

    return Table(table.schema_arrow, parts)


def _orc(name: str, file: IO[bytes], wanted: Wanted) -> Table:
    from pyarrow import orc  # Not every build of Arrow has it.

    table = orc.ORCFile(file)
    return Table(
        table.schema,
        lambda columns: columnar.evened(
            table.read_stripe(k, columns) for k in range(table.nstripes)
        ),
    )


def _arrow(name: str, file: IO[bytes], wanted: Wanted) -> Table:
    start = file.read(4)
    file.seek(0)
    if start == b"FEA1":
        return columnar.of_stream(feather.read_table(file).to_reader())
    if start != b"ARRO":
        return columnar.of_stream(pa.ipc.open_stream(file))
    table = pa.ipc.open_file(file)
    parts = map(table.get_batch, range(table.num_record_batches))
    return columnar.of_stream(pa.RecordBatchReader.from_batches(table.schema, parts))


#: How each starts, and what opens it. Text may start with the same letters, but has no such bytes.
_KINDS: dict[str, tuple[bytes, Callable[[str, IO[bytes], Wanted], Table]]] = {
    "Parquet": (rb"PAR1", _parquet),
    "ORC": (rb"(?s)ORC.*[\x00\x02-\x08]", _orc),
    "Arrow": (rb"(?s)ARROW1\0|FEA1.*\0|\xff\xff\xff\xff", _arrow),
}


def kind_of(start: bytes) -> str | None:
    """By a file's first bytes."""
    return next((kind for kind, (mark, _) in _KINDS.items() if re.match(mark, start)), None)


def batches(source: File, kind: str, wanted: Wanted) -> Iterator[Batch]:
    with unpacking.reading(source.name), source.open() as file:
        try:
            yield from columnar.batches(source, _KINDS[kind][1](source.name, file, wanted), wanted)
        except (pa.ArrowException, ImportError) as error:
            raise InputError(
                f"{source.name} is truncated or not readable {kind}: {error}"
            ) from error
