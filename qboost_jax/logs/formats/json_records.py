"""Cuts JSON into its records: one on each line, or the items of an array, or one after another."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.formats import text

_BETWEEN = re.compile(r"[\s,]*")


def _lines(source: str, pieces: Iterator[bytes]) -> Iterator[list[bytes]]:
    return (piece.splitlines() for piece in text.whole_lines(source, pieces, quotes=False))


def _items(source: str, pieces: Iterator[bytes]) -> Iterator[list[bytes]]:
    """Python's decoder finds where each ends."""
    decoder, rest, depth, row = json.JSONDecoder(), "", 0, 1
    for piece in codecs.iterdecode(pieces, "utf-8", "surrogateescape"):
        rest, at, items = rest + piece, 0, []
        while (at := _BETWEEN.match(rest, at).end()) < len(rest):  # type: ignore[union-attr]
            if rest[at] == "[]"[depth]:
                at, depth = at + 1, 1 - depth
                continue
            try:
                end = decoder.raw_decode(rest, at)[1]
            except (ValueError, RecursionError):
                break
            items.append(rest[at:end].encode(errors="surrogateescape"))
            at = end
        yield items
        row += len(items)
        if len(rest := rest[at:]) > schema.MAX_LINE_BYTES:
            break
    if rest or depth:
        raise InputError(
            f"{source}, row {row} is not a whole JSON object; the file is truncated or malformed, "
            f"or the record is over the limit of 1 MB: {rest[:60]!r}"
        )


def records(source: str, pieces: Iterator[bytes]) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Their text, a batch at a time, and their rows."""
    first, row = next(pieces, b""), 1
    cut = _items if re.match(rb"\s*(\[|\{[ \t]*[\r\n])", first) else _lines
    for found in cut(source, itertools.chain([first], pieces)):
        kept = np.flatnonzero([bool(record) and not record.isspace() for record in found])
        if len(kept):
            yield pa.array(found, pa.binary()).take(kept), row + kept
        row += len(found)
