"""Finds the tables behind files, folders, globs and archives, and unpacks them within limits."""

import contextlib
import functools
import glob
import gzip
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from qboost_jax.errors import InputError
from qboost_jax.logs import schema

_ENDINGS = (".csv", ".tsv", ".txt", ".gz", ".zip", ".parquet", ".pq")
_PIECE_BYTES = 2**24
_FOREIGN = {
    b"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"BZh": "compressed with bzip2; use gzip or zip",
    b"\xfd7zXZ": "compressed with xz; use gzip or zip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; use gzip or zip",
}


class Source(NamedTuple):
    """One table."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    stored_bytes: int


def natural_order(text: str) -> list[tuple[int, int, str]]:
    """A sort key that puts `period-9` before `period-10`."""
    parts = re.findall(r"[0-9]+|[^0-9]+", text)
    return [
        (0, len(p.lstrip("0")), p.lstrip("0")) if p[0] in "0123456789" else (1, 0, p) for p in parts
    ]


def _is_table(name: str) -> bool:
    parts = Path(name).parts
    hidden = parts[-1].startswith((".", "_", "~$")) or "__MACOSX" in parts
    return name.lower().endswith(_ENDINGS) and not hidden and "readme" not in parts[-1].lower()


def expand(pattern: str) -> list[Path]:
    """The files and folders that a path or glob names."""
    path = Path(pattern).expanduser()
    if pattern and path.exists():
        return [path]
    if matches := glob.glob(str(path), recursive=True) if pattern else []:
        return [Path(match) for match in sorted(matches, key=natural_order)]
    raise InputError(f"no such log: {pattern!r}")


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns the errors of damaged or unreadable files into messages."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, UnicodeError) as error:
        raise InputError(f"{name} is truncated or damaged: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from error


@contextlib.contextmanager
def _member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _archive(path: Path) -> list[Source]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if any(member.filename == "[Content_Types].xml" for member in members):
        raise InputError(f"{path} is an Excel workbook; save it as CSV")
    tables = []
    for member in sorted(members, key=lambda member: natural_order(member.filename)):
        if not member.is_dir() and _is_table(member.filename):
            name = f"{path}:{member.filename}"
            if member.flag_bits & 1 or member.compress_type not in (0, 8, 12, 14):
                raise InputError(f"{name} is encrypted or packed in an unusual way; unzip it first")
            check_unpacked(name, member.file_size, member.compress_size)
            opener = functools.partial(_member, path, member.filename)
            tables.append(Source(name, opener, member.compress_size))
    return tables


def tables_in(path: Path) -> list[Source]:
    """A file's table, an archive's tables, or those anywhere under a folder."""
    with reading(str(path)):
        if path.is_dir():
            inside = [
                p for p in path.rglob("*") if p.is_file() and _is_table(str(p.relative_to(path)))
            ]
            found = [
                t for p in sorted(inside, key=lambda p: natural_order(str(p))) for t in tables_in(p)
            ]
        else:
            with path.open("rb") as file:
                is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            plain = Source(str(path), lambda: path.open("rb"), path.stat().st_size)
            found = _archive(path) if is_zip else [plain]
    if not found:
        raise InputError(f"{path} holds no log; looked for {', '.join(_ENDINGS)}")
    return found


def check_unpacked(name: str, unpacked: int, stored: int) -> None:
    if unpacked > schema.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {schema.MAX_UNPACKED_BYTES >> 30} GB"
        )
    if unpacked > max(schema.RATIO_FROM_BYTES, schema.MAX_PACKING_RATIO * stored):
        raise InputError(
            f"{name} unpacks to more than the limit of {schema.MAX_PACKING_RATIO} times its size; "
            "if it really is a log, unpack it first"
        )


def is_parquet(source: Source) -> bool:
    with reading(source.name), source.open() as file:
        return file.read(4) == b"PAR1"


def pieces(source: Source) -> Iterator[bytes]:
    """The table's bytes, a piece at a time, with gzip undone."""
    check_unpacked(source.name, source.stored_bytes, source.stored_bytes)
    with reading(source.name), source.open() as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        stream = gzip.GzipFile(fileobj=file) if packed else file
        total = 0
        while piece := stream.read(_PIECE_BYTES):
            for start, kind in _FOREIGN.items():
                if not total and piece.startswith(start):
                    raise InputError(f"{source.name} is {kind}")
            total += len(piece)
            check_unpacked(source.name, total, source.stored_bytes)
            yield piece
