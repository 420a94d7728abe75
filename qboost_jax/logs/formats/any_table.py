"""Picks a table's format."""

import itertools
import re
from collections.abc import Generator, Iterable, Iterator

from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import arrow_files, columnar, delimited, json_lines, text
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.sources import Frame, Source
from qboost_jax.logs.unpacking import reading


def batches(tables: Iterable[Source], wanted: Wanted) -> Generator[Batch]:
    json_fields: dict = {}
    for source in tables:
        yield from _batches(source, wanted, json_fields)


def _batches(source: Source, wanted: Wanted, json_fields: dict) -> Iterator[Batch]:
    if isinstance(source, Frame):
        yield from columnar.of_frame(source, wanted)
        return
    with reading(source.name), source.open() as file:
        start = file.read(256)
    if (kind := arrow_files.kind_of(start)) is not None:
        yield from arrow_files.batches(source, kind, wanted)
        return
    pieces = text.pieces(source)
    first = next(pieces, b"")
    pieces = itertools.chain([first], pieces)
    if re.match(rb'\s*(\[\s*)?\{\s*"', first) or re.search(r"\.(jsonl|ndjson)\b", source.parts[-1]):
        yield from json_lines.batches(source, pieces, wanted, json_fields)
    elif first.strip():
        yield from delimited.batches(source, pieces, wanted)
