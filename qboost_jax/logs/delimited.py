"""Streams CSV-like text through Arrow, after working out its encoding, delimiter and header."""

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from qboost_jax.errors import InputError
from qboost_jax.logs import schema, sources
from qboost_jax.logs.schema import Batch, Options
from qboost_jax.logs.sources import Source

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # Rows.
_SNIFFED_ROWS = 2000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Dialect(NamedTuple):
    delimiter: str
    header_row: int  # from 1
    fields: int
    positions: dict[str, int]
    headings: dict[str, str]
    decimal_mark: str | None


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > 10 and min(even, odd) < 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def text_pieces(source: Source) -> Iterator[bytes]:
    """The table as ASCII-compatible bytes: UTF-16 and UTF-32 become UTF-8, and a BOM goes."""
    pieces = sources.pieces(source)
    first = next(pieces, b"")
    if (encoding := _wide_encoding(first)) is None:
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from pieces
        return
    with sources.reading(source.name):
        yield from map(str.encode, codecs.iterdecode(itertools.chain([first], pieces), encoding))


def whole_lines(source: Source) -> Iterator[bytes]:
    """Pieces that end where a row does."""
    pieces = text_pieces(source)
    held = next(pieces, b"")
    for piece in pieces:
        newline = b"\n" if b"\n" in held else b"\r"
        end = held.rfind(newline) + 1
        if b'"' in held:  # A line break inside quotes does not end a row.
            inside, cut = held.count(b'"', 0, end) % 2, end
            while inside and cut and end - cut < schema.MAX_LINE_BYTES:
                earlier = held.rfind(newline, 0, cut - 1) + 1
                inside, cut = (inside + held.count(b'"', earlier, cut)) % 2, earlier
            end = end if inside else cut
        if len(held) - end > schema.MAX_LINE_BYTES:
            raise InputError(
                f"{source.name} has a row longer than the limit of 1 MB; is it a table?"
            )
        if end:
            yield held[:end]
        held = held[end:] + piece
    # Old DOS programs end a file with Ctrl-Z.
    yield held.removesuffix(b"\x1a")


def decode(raw: bytes, options: Options) -> str:
    """In the given code page; without one, as UTF-8 where that is valid, or else Windows-1252."""
    try:
        return raw.decode(options.code_page or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(options.code_page or "cp1252", "backslashreplace")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error:
        return []


def _decimal_mark(p_values: list[str], delimiter: str) -> str | None:
    """A pValue is at most 1, so any separator in one is the decimal mark."""
    marks = (mark for value in p_values for mark in ".," if mark in value)
    return next(marks, "." if delimiter == "," else None)


def sniff(name: str, raw_lines: list[bytes], options: Options) -> Dialect:
    """Takes as the header the early row that, under some delimiter, has most of our columns."""
    lines = [decode(line.rstrip(b"\r\n"), options) for line in raw_lines]
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty")
    match = schema.matcher(options)
    candidates = (
        (row, delimiter, _split(line, delimiter))
        for row, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
    )
    row, delimiter, headings = max(candidates, key=lambda c: (len(match(c[2])), len(c[2])))
    if "\0" in lines[row] or not headings:
        raise InputError(f"{name} is not a table in text form")
    positions = schema.locate(name, headings, options)
    names = {column: headings[position].strip() for column, position in positions.items()}

    rows = [_split(line, delimiter) for line in lines[row + 1 :]]
    rows = [fields for fields in rows if "".join(fields).strip()]
    fields = len(headings)
    if rows and all(len(r) == fields + 1 for r in rows):
        fields += 1  # Either a delimiter ends each row, or R wrote row names without a heading.
        if any(r[-1].strip() for r in rows):
            if len({r[0] for r in rows}) < len(rows):
                raise InputError(f"{name}: the rows have one field more than the header")
            positions = {column: position + 1 for column, position in positions.items()}
    elif rows and not headings[-1].strip() and all(len(r) == fields - 1 for r in rows):
        fields -= 1
    p_values = [r[positions[schema.P_VALUE]] for r in rows if len(r) == fields]
    return Dialect(delimiter, row + 1, fields, positions, names, _decimal_mark(p_values, delimiter))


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


def batches(source: Source, options: Options) -> Iterator[Batch]:
    texts = whole_lines(source)
    first = next(texts)
    lines = first[: schema.MAX_LINE_BYTES].splitlines(keepends=True)
    if len(first) > schema.MAX_LINE_BYTES and len(lines) > 1:
        lines.pop()  # It was cut short.
    dialect = sniff(source.name, lines[:_SNIFFED_ROWS], options)
    row = dialect.header_row + 1
    for text in itertools.chain([first[sum(map(len, lines[: dialect.header_row])) :]], texts):
        if text:
            for part in _table(source.name, text, dialect, row).combine_chunks().to_batches():
                columns = {
                    name: part[str(position)] for name, position in dialect.positions.items()
                }
                yield Batch(source.name, columns, dialect.headings, row, dialect.decimal_mark)
                row += len(part)
