"""Picks a table's format."""

import itertools
import re
from collections.abc import Iterator

from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import columnar, delimited, json_lines, text
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.sources import Frame, Source
from qboost_jax.logs.unpacking import reading


def batches(source: Source, wanted: Wanted) -> Iterator[Batch]:
    if isinstance(source, Frame):
        yield from columnar.of_frame(source, wanted)
        return
    with reading(source.name), source.open() as file:
        is_parquet = file.read(4) == b"PAR1"
    if is_parquet:
        yield from columnar.of_parquet(source, wanted)
        return
    pieces = text.pieces(source)
    first = next(pieces, b"")
    reader = json_lines if re.match(rb'\s*(\[\s*)?\{\s*"', first) else delimited
    yield from reader.batches(source, itertools.chain([first], pieces), wanted)
