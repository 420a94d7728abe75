"""Finds the tables behind files, folders, globs and archives."""

import collections
import contextlib
import functools
import os
import urllib.parse
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from qboost_jax.errors import InputError
from qboost_jax.logs import folders, headings, lakes
from qboost_jax.logs.notes import Notes, some
from qboost_jax.logs.schema import as_written
from qboost_jax.logs.unpacking import check_unpacked, reading

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class File(NamedTuple):
    """A table on disk."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    stored_bytes: int
    parts: tuple[str, ...]  # of its whole path, into an archive too

    @property
    def folders(self) -> dict[str, str]:
        """What folders such as `day=7` above it say."""
        named = (as_written(part).split("=", 1) for part in self.parts[:-1] if "=" in part)
        pairs = (map(urllib.parse.unquote, pair) for pair in named)
        return {key: "" if value == _NULL_PARTITION else value for key, value in pairs}


class Frame(NamedTuple):
    """A pandas, Polars, Arrow or Delta table."""

    name: str
    content: Any
    parts: tuple[str, ...] = ("table",)
    day: tuple[str, ...] = ()  # the columns by which it is partitioned into days

    @property
    def folders(self) -> dict[str, str]:
        return {}

    @property
    def is_stream(self) -> bool:
        """Whether it may be gone once it is read."""
        return hasattr(self.content, "__arrow_c_stream__") and not hasattr(self.content, "shape")


Source = File | Frame


def _expand(pattern: str, what: str, notes: Notes) -> list[Path]:
    """The files and folders that a path or glob names."""
    path = Path(pattern).expanduser()
    if pattern and (found := [path] if path.exists() else folders.matching(path, notes)):
        return found
    raise InputError(f"no such {what}: {pattern!r}")


def listed(given: object, notes: Notes, what: str = "log") -> list[Path | Frame]:
    """The paths and tables in what a caller gave: one of them, or a sequence."""
    items = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    found: list[Path | Frame] = []
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            found += _expand(os.fspath(item), what, notes)
        elif items is given:
            found.append(Frame(f"table {number}", item, (str(number),)))
        else:
            found.append(Frame("the table", item))
    if not found:
        raise InputError(f"no {what} was given")
    return found


@contextlib.contextmanager
def _member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _archive(path: Path, notes: Notes) -> list[Source]:
    with zipfile.ZipFile(path) as archive:
        members = {each.filename: each for each in archive.infolist() if not each.is_dir()}
    if "[Content_Types].xml" in members:
        raise InputError(f"{path} is an Excel workbook; save it as CSV")
    lakes.refuse_packed(path, members)
    tables: list[Source] = []
    for inner in members if len(members) == 1 else folders.chosen(path, members, notes):
        name, member = f"{path}:{inner}", members[inner]
        if member.flag_bits & 1 or member.compress_type not in (0, 8, 12, 14):
            raise InputError(f"{name} is encrypted or packed in an unusual way; unzip it first")
        check_unpacked(name, member.file_size, member.compress_size)
        parts = (*Path(os.path.abspath(path)).parts, *PurePath(inner).parts)
        tables.append(
            File(name, functools.partial(_member, path, inner), member.compress_size, parts)
        )
    return tables


def _tables_in(path: Path, notes: Notes, beside: set[Path]) -> list[Source]:
    """A file's table, those of an archive or a manifest, or those anywhere under a folder."""
    parts = Path(os.path.abspath(path)).parts
    with reading(str(path)):
        if path.is_dir() and lakes.format_of(path):
            table = lakes.Delta(path)
            return [Frame(str(path), table, parts, headings.day_among(table.partitions))]
        if path.is_dir():
            found = folders.walk(path, lambda folder: bool(lakes.format_of(folder)))
            names = {str(p.relative_to(path)): p for p in found if p.resolve() not in beside}
            whole = {name for name, inner in names.items() if inner.is_dir()}
            inside = [path / name for name in folders.chosen(path, names, notes, whole)]
        elif (listed := folders.listed_by(path)) is not None:
            inside = listed
        else:
            if not path.is_file():
                raise InputError(f"{path} is a pipe or a device; save the log as a file first")
            with path.open("rb") as file:
                if file.read(4) in (b"PK\x03\x04", b"PK\x05\x06"):
                    return _archive(path, notes)
            return [File(str(path), lambda: path.open("rb"), path.stat().st_size, parts)]
        return [table for inner in inside for table in _tables_in(inner, notes, beside)]


def _place(table: Source) -> Path:
    """Where it really is."""
    path = Path(*table.parts)
    return path.resolve() if path.is_absolute() else path


def _once(names: list[Source], notes: Notes) -> Source:
    """Of one table's names, that with the most partitions, and then the fewest links."""
    if len(distinct := list({table.parts: table for table in names}.values())) == 1:
        return distinct[0]

    def demerit(table: Source) -> tuple[int, int]:
        path = Path(*table.parts)
        return -len(table.folders), sum(map(os.path.islink, (path, *path.parents)))

    notes.add(f"{some([table.name for table in distinct])} one file, which is read once")
    return min(distinct, key=demerit)


def tables(
    given: object, notes: Notes, beside: Sequence[Source] = (), what: str = "log"
) -> list[Source]:
    """Each table once. Those in `beside` are not part of it, even in the same folder.

    Messages call it `what`.
    """
    others = set(map(_place, beside))
    names: dict[Path, list[Source]] = collections.defaultdict(list)
    for item in listed(given, notes, what):
        if isinstance(item, Frame):
            names[_place(item)].append(item)
        elif item.resolve() not in others:
            lakes.refuse_part(item)
            if not (found := _tables_in(item, notes, others)):
                lack = f"{item} holds no {what}; looked for CSV, Parquet, ORC, Arrow and JSON files"
                raise InputError("; ".join([lack, *notes]))
            for table in found:
                names[_place(table)].append(table)
    if not names:
        raise InputError("the log and the campaign table are the same file")
    return [_once(each, notes) for each in names.values()]
