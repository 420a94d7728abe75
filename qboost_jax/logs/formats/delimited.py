"""Streams CSV-like text through Arrow, after working out its delimiter, header and decimal mark."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.columns import Wanted, values_are_money
from qboost_jax.logs.formats.batch import Batch, Header
from qboost_jax.logs.formats.text import decode, whole_lines
from qboost_jax.logs.sources import File

_DELIMITERS = ",;\t|\x01"  # The last is Hive's.
_HEADER_WITHIN = 50  # Rows.
_SNIFFED_ROWS = 2000
#: A cell of a row between the header and the data: one of ClickHouse's types, or a rule.
_UNDER_A_HEADING = re.compile(
    r"U?Int\d+|Float\d+|String|Bool|UUID|IPv[46]|Date(Time)?(32|64)?|[A-Z][A-Za-z0-9]+\(.*\)|-{2,}"
)


class Dialect(NamedTuple):
    header: Header
    delimiter: str
    header_row: int  # from 1: the last before the data
    fields: int
    positions: dict[str, int]  # by heading
    decimal_mark: str | None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error:
        return []


def _decimal_mark(header: Header, cells: dict[str, list[str]], delimiter: str) -> str | None:
    """Any separator in a chance is the decimal mark; in money, one that cannot be of thousands."""
    formulas = header.formulas
    value = formulas.get(schema.P_VALUE)
    if value and not (value.is_product or values_are_money(formulas)):
        chances = (cell for heading in value.headings for cell in cells.get(heading, ()))
        if mark := next((mark for cell in chances for mark in ".," if mark in cell), None):
            return mark
    amounts = (formulas.get(name) for name in (*schema.AMOUNTS, schema.BUDGET, schema.CPA))
    money = (cell for x in amounts if x for h in x.headings for cell in cells.get(h, ()))
    telling = (re.fullmatch(r"0?([.,])\d+|.*\d([.,])(?:\d\d?|\d{4,})", c.strip()) for c in money)
    marks = (found[1] or found[2] for found in telling if found)
    return "." if delimiter == "," else next(marks, None)


def _header_row(name: str, lines: list[str], wanted: Wanted) -> tuple[int, str, list[str]]:
    """The early row that, under some delimiter, has most of our columns; -1 for `--header`."""
    candidates = [
        (row, delimiter, _split(line, delimiter))
        for row, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
    ]
    row, delimiter, headings = max(candidates, key=lambda c: (wanted.count(c[2]), len(c[2])))
    if "\0" in lines[row] or not headings:
        raise InputError(f"{name} is not a table in text form")
    if wanted.takes_header and (given := list(wanted.options.header)):
        if [*map(schema.key_of, given)] == [*map(schema.key_of, headings)]:
            return row, delimiter, given  # Of a file that was split, the first part has it.
        if not (fitting := [c[1] for c in candidates if len(c[2]) == len(given)]):
            raise InputError(f"{name} has {len(headings)} columns, and --header names {len(given)}")
        return -1, fitting[0], given
    if not wanted.count(headings) and any(re.fullmatch(r"-?[\d.,]+", h) for h in headings[1:]):
        names = ",".join(f"c{k + 1}" for k in range(len(headings)))
        remedy = f"name its columns, as in --header={names}" if wanted.takes_header else "add one"
        raise InputError(f"{name} has no header: its first row is {lines[row][:80]!r}; {remedy}")
    return row, delimiter, headings


def sniff(source: File, raw_lines: list[bytes], wanted: Wanted) -> Dialect:
    name, code_page = source.name, wanted.options.code_page
    lines = [decode(line.rstrip(b"\r\n"), code_page) for line in raw_lines]
    row, delimiter, headings = _header_row(name, lines, wanted)
    for line in lines[row + 1 : row + 2]:
        below = [cell.strip() for cell in _split(line, delimiter)]
        row += len(below) > 1 and all(map(_UNDER_A_HEADING.fullmatch, below))
    header = Header.of(source, headings, wanted)
    positions = {heading: headings.index(heading) for heading in header.read}

    rows = [_split(line, delimiter) for line in lines[row + 1 :]]
    rows = [fields for fields in rows if "".join(fields).strip()]
    fields = len(headings)
    if rows and all(len(r) == fields + 1 for r in rows):
        fields += 1  # Either a delimiter ends each row, or R wrote row names without a heading.
        if any(r[-1].strip() for r in rows):
            if len({r[0] for r in rows}) < len(rows):
                raise InputError(f"{name}: the rows have one field more than the header")
            positions = {heading: position + 1 for heading, position in positions.items()}
    elif rows and not headings[-1].strip() and all(len(r) == fields - 1 for r in rows):
        fields -= 1
    cells = {
        h: [r[position] for r in rows if len(r) == fields] for h, position in positions.items()
    }
    mark = _decimal_mark(header, cells, delimiter)
    return Dialect(header, delimiter, row + 1, fields, positions, mark)


def _parse(text: bytes, dialect: Dialect, bad_rows: list | None = None) -> pa.Table:
    """Blank lines become rows of empty cells, so that row numbers stay true."""

    def note(row: arrow_csv.InvalidRow) -> str:
        assert bad_rows is not None
        bad_rows.append(row)
        return "error"

    wanted = sorted({str(position) for position in dialect.positions.values()})
    return arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(
            column_names=[str(i) for i in range(dialect.fields)],
            use_threads=bad_rows is None,
            block_size=2 * schema.MAX_LINE_BYTES,
        ),
        arrow_csv.ParseOptions(
            delimiter=dialect.delimiter,
            ignore_empty_lines=False,
            newlines_in_values=b'"' in text,
            invalid_row_handler=None if bad_rows is None else note,
        ),
        arrow_csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())
        ),
    )


def _table(name: str, text: bytes, dialect: Dialect, first_row: int) -> pa.Table:
    try:
        return _parse(text, dialect)
    except pa.ArrowInvalid:
        blank = rb'(?m)^[ \t"%b]+(?=\r?$)' % re.escape(dialect.delimiter.encode())
        text = re.sub(blank, b"", text)
    with contextlib.suppress(pa.ArrowInvalid):
        return _parse(text, dialect)
    bad_rows: list = []
    with contextlib.suppress(pa.ArrowInvalid):  # Arrow can only report a row that is valid UTF-8.
        _parse(text.decode(errors="replace").encode(), dialect, bad_rows)
    if not bad_rows:
        raise InputError(f"{name} cannot be read from row {first_row} on; is a quote left open?")
    row = bad_rows[0]
    raise InputError(
        f"{name}, row {first_row + row.number - 1}: {row.actual_columns} fields where the header "
        f"has {dialect.fields}; the file is truncated, or the row is malformed: {row.text[:60]!r}"
    )


def batches(source: File, pieces: Iterator[bytes], wanted: Wanted) -> Iterator[Batch]:
    texts = whole_lines(source.name, pieces)
    first = next(texts)
    lines = first[: schema.MAX_LINE_BYTES].splitlines(keepends=True)
    if len(first) > schema.MAX_LINE_BYTES and len(lines) > 1:
        lines.pop()  # It was cut short.
    dialect = sniff(source, lines[:_SNIFFED_ROWS], wanted)
    row = dialect.header_row + 1
    for text in itertools.chain([first[sum(map(len, lines[: dialect.header_row])) :]], texts):
        if text:
            for part in _table(source.name, text, dialect, row).combine_chunks().to_batches():
                cells = {h: part[str(position)] for h, position in dialect.positions.items()}
                rows = np.arange(row, row + len(part))
                yield Batch(dialect.header, cells, rows, dialect.decimal_mark)
                row += len(part)
