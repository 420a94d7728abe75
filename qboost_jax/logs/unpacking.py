"""Undoes compression, within limits."""

import bz2
import contextlib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO

import pyarrow as pa

from qboost_jax.errors import InputError
from qboost_jax.logs import schema

_PIECE_BYTES = 2**24
_FOREIGN = {
    b"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"PAR1": "a Parquet file that was compressed again; unpack it first",
    b"ARROW1": "an Arrow file that was compressed again; unpack it first",
    b"Obj\x01": "an Avro file; export it as Parquet",
}


def _in_arrow(codec: str) -> Callable[[IO[bytes]], IO[bytes]]:
    return lambda file: pa.CompressedInputStream(file, codec)


_OPENERS: dict[tuple[bytes, ...], Callable] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): _in_arrow("zstd"),  # The second is `pzstd`'s.
    (b"\x04\x22\x4d\x18",): _in_arrow("lz4"),
}


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns the errors of damaged or unreadable files into messages."""
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError) as error:
        raise InputError(f"{name} is truncated or damaged: {error}") from error
    except OSError as error:
        if error.errno is None:  # It came from a decompressor, not from the system.
            raise InputError(f"{name} is truncated or damaged: {error}") from error
        raise InputError(f"cannot read {error.filename or name}: {error.strerror}") from error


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


def pieces(name: str, file: IO[bytes], stored_bytes: int) -> Iterator[bytes]:
    """A file's bytes, a piece at a time. Its first bytes say how it is packed, not its name."""
    check_unpacked(name, stored_bytes, stored_bytes)
    start = file.read(8)
    file.seek(0)
    stream = next(
        (opener(file) for marks, opener in _OPENERS.items() if start.startswith(marks)), file
    )
    total = 0
    while piece := stream.read(_PIECE_BYTES):
        for mark, kind in _FOREIGN.items():
            if not total and piece.startswith(mark):
                raise InputError(f"{name} is {kind}")
        total += len(piece)
        check_unpacked(name, total, stored_bytes)
        yield piece
