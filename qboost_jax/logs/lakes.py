"""Table formats, whose folders also hold rows that were deleted or replaced."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa

from qboost_jax.errors import InputError

DELTA = "a Delta table"
#: What marks each, below its folder.
_MARKS = {
    DELTA: r"_delta_log(/.*)?",
    "a Hudi table": r"\.hoodie(/.*)?",
    "an Iceberg table": r"metadata/.*\.metadata\.json(\.gz)?",
}


def _marked(names: Iterable[str], above: str = "") -> str | None:
    marks = ((kind, above + mark, name) for name in names for kind, mark in _MARKS.items())
    return next((kind for kind, mark, name in marks if re.fullmatch(mark, name)), None)


def format_of(folder: Path) -> str | None:
    marks = (folder / "_delta_log", folder / ".hoodie", *folder.glob("metadata/*.metadata.json*"))
    return _marked(x.relative_to(folder).as_posix() for x in marks if x.exists())


def _refusal(what: str, kind: str, remedy: str) -> InputError:
    if kind != DELTA:
        remedy = "export its current rows as Parquet, or give qb.read_log an Arrow table of them"
    return InputError(f"{what} {kind}, whose files also hold deleted and replaced rows; {remedy}")


def refuse_part(path: Path) -> None:
    """Of a table: one of its files or partitions, which only its log can vouch for."""
    if path.is_dir() or path.suffix in (".parquet", ".orc"):
        for folder in path.resolve().parents:
            if kind := format_of(folder):
                raise _refusal(f"{path} is part of {folder},", kind, "give that whole folder")


def refuse_packed(archive: Path, names: Iterable[str]) -> None:
    if kind := _marked(names, above="(.*/)?"):
        raise _refusal(f"{archive} holds", kind, "unzip it first")


class Delta:
    """A Delta table's current rows, as the `deltalake` library reads them."""

    def __init__(self, folder: Path) -> None:
        if (kind := format_of(folder) or DELTA) != DELTA:
            raise _refusal(f"{folder} is", kind, "")
        try:
            import deltalake
        except ImportError as error:
            remedy = "to read it by its log, run `pip install deltalake`, our extra `delta`"
            raise _refusal(f"{folder} is", DELTA, remedy) from error
        self._folder, self._errors = folder, (deltalake.exceptions.DeltaError, OSError, ValueError)
        try:
            self._table = deltalake.DeltaTable(folder.resolve().as_uri())
            self.schema = pa.schema(self._table.schema().to_arrow())
        except self._errors as error:
            raise self._unreadable(error) from error
        self.partitions = tuple(self._table.metadata().partition_columns)

    def _unreadable(self, error: Exception) -> InputError:
        cause = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split())[:300]
        return InputError(f"{self._folder} is {DELTA} that is damaged or incomplete: {cause}")

    def parts(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        declared = pa.schema(map(self.schema.field, columns))  # The scan gives views of text.
        try:
            for part in pa.RecordBatchReader.from_stream(self._table.scan(columns)):
                yield part.select(columns).cast(declared)
        except self._errors as error:
            raise self._unreadable(error) from error
