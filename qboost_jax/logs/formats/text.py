"""A text file's bytes, in an encoding that ASCII is part of, and in pieces of whole rows."""

import codecs
import itertools
from collections.abc import Iterator

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema, unpacking
from qboost_jax.logs.sources import File

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > 10 and min(even, odd) < 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def pieces(source: File) -> Iterator[bytes]:
    """UTF-16 and UTF-32 become UTF-8, and a BOM goes."""
    with unpacking.reading(source.name), source.open() as file:
        raw = unpacking.pieces(source.name, file, source.stored_bytes)
        first = next(raw, b"")
        if (encoding := _wide_encoding(first)) is None:
            yield first.removeprefix(codecs.BOM_UTF8)
            yield from raw
        else:
            yield from map(str.encode, codecs.iterdecode(itertools.chain([first], raw), encoding))


def _quotes(text: bytes | memoryview) -> int:
    """Ten times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord('"')))


def whole_lines(name: str, pieces: Iterator[bytes], quotes: bool = True) -> Iterator[bytes]:
    """Pieces that end where a row does. With `quotes`, a line break inside them ends none."""
    held, rest = next(pieces, b""), b""
    for piece in pieces:
        newline = b"\n" if b"\n" in held else b"\r"
        end = held.rfind(newline) + 1
        if quotes and end and (b'"' in held or b'"' in rest):
            inside, cut = (_quotes(rest) + _quotes(memoryview(held)[:end])) % 2, end
            while inside and cut and end - cut < schema.MAX_LINE_BYTES:
                earlier = held.rfind(newline, 0, cut - 1) + 1
                inside, cut = (inside + held.count(b'"', earlier, cut)) % 2, earlier
            end = end if inside and cut else cut
        if end:
            yield b"".join((rest, memoryview(held)[:end]))
        held, rest = piece, held[end:] if end else rest + held
        if len(rest) > schema.MAX_LINE_BYTES:
            raise InputError(f"{name} has a row longer than the limit of 1 MB; is it a table?")
    # Old DOS programs end a file with Ctrl-Z.
    yield (rest + held).removesuffix(b"\x1a")


def decode(raw: bytes, code_page: str | None = None) -> str:
    """In the given code page; without one, as UTF-8 where that is valid, or else Windows-1252."""
    try:
        return raw.decode(code_page or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(code_page or "cp1252", "backslashreplace")
