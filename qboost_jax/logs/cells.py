"""Turns a batch's cells into numbers and IDs, or into a message that says which cell is wrong."""

import copy
import decimal
import math
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.formats.text import decode
from qboost_jax.support.spreadsheet import FORMULA_STARTS

_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "\\n")
_TRUTHS = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
_INVISIBLE = dict.fromkeys((0, 0x200B, 0xFEFF))
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_WHOLE_AS_FLOAT = re.compile(r"[+-]?[0-9]+[.,][0-9]*([eE][+-]?[0-9]{1,2})?")
_PLAIN_ID = r"^[A-Za-z0-9_:/+=#|-]+$"  # What `_label` would leave as it is, but for NaN.


def _blank_rows(batch: Batch) -> np.ndarray:
    """The indices of rows in which every column that we read is empty."""
    blank = None
    for array in batch.cells.values():
        cells = array if blank is None else array.take(blank)
        if pa.types.is_binary(array.type):
            empty = np.flatnonzero(pc.less(cells, b"!"))  # Empty, or starting with a space.
            empty = empty[[not cell.strip() for cell in cells.take(empty).to_pylist()]]
        else:
            empty = np.flatnonzero(cells.is_null()) if cells.null_count else np.arange(0)
        blank = empty if blank is None else blank[empty]
    return np.arange(0) if blank is None else blank


def _number(raw: bytes, mark: str | None) -> float:
    """Reads one cell the slow way. Raises `ValueError` with what is wrong."""
    text = decode(raw).strip().strip('"').lower().replace("\u2212", "-")
    if text in _MISSING:
        return np.nan
    if mark is None and re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", text):
        raise ValueError(
            "could have a decimal mark or a thousands separator; write it without either"
        )
    mark = mark or ("," if text.rfind(",") > text.rfind(".") else ".")
    group = "[%s \u00a0\u202f'’]" % ("." if mark == "," else ",")
    if re.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+({re.escape(mark)}[0-9]*)?", text):
        text = re.sub(group, "", text)
    elif ("." if mark == "," else ",") in text and _NUMBER.fullmatch(text.replace(",", ".")):
        raise ValueError(f"does not use this file's decimal mark {mark!r}")
    text = text.replace(mark, ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    return float(text)


def _flag(raw: bytes, mark: str | None) -> float:
    word = decode(raw).strip().strip('"').lower()
    return _TRUTHS[word] if word in _TRUTHS else _number(raw, mark)


def cast(array: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """None if Arrow cannot. It takes long to fail on many cells, so a few are tried first."""
    try:
        array[:16].cast(kind, safe=False)
        return array.cast(kind, safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _floats(array: pa.Array, mark: str | None) -> np.ndarray | None:
    """The fast path: Arrow's own conversion, or None if some cell needs a closer look."""
    if pa.types.is_binary(array.type):
        if mark is None or (mark == "," and pc.any(pc.match_substring(array, ".")).as_py()):
            return None
        if mark == ",":
            array = pc.replace_substring(array, ",", ".")
        if not np.asarray(pc.binary_length(array)).all():
            array = pc.if_else(pc.equal(array, b""), None, array)
    floats = cast(array, pa.float64())
    return None if floats is None else floats.to_numpy(zero_copy_only=False)


class Cells:
    """The rows of a batch that are not blank, by our column names.

    Args:
      is_utf8: collects each file's encoding.
    """

    def __init__(self, batch: Batch, code_page: str | None, is_utf8: dict[str, bool]) -> None:
        self.header, self.rows = batch.header, batch.rows
        self.source, self.formulas = batch.header.source.name, batch.header.formulas
        self._batch, self._code_page, self._is_utf8 = batch, code_page, is_utf8
        self._kept: np.ndarray | None = None  # Of the batch's rows; None for all.
        if len(blank := _blank_rows(batch)):
            self._keep(np.delete(np.arange(len(self)), blank))

    def _keep(self, indices: np.ndarray) -> None:
        self._kept = indices if self._kept is None else self._kept[indices]
        self.rows = self.rows[indices]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.formulas

    def take(self, indices: np.ndarray) -> "Cells":
        some = copy.copy(self)
        some._keep(indices)
        return some

    def _under(self, heading: str) -> pa.Array:
        if (array := self._batch.cells.get(heading)) is None:
            return pa.repeat(self.header.source.folders[heading].encode(), len(self))
        return array if self._kept is None else array.take(self._kept)

    def stored(self, column: str) -> pa.Array:
        """The cells of a column that is no product."""
        text, headings, _ = self.formulas[column]
        return self._under(headings[0]) if headings else pa.repeat(text.encode(), len(self))

    def _untimed(self, array: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(array.type):
            return array.cast(pa.string()).cast(pa.binary()).fill_null(b"")
        return array

    def _refuse(self, wrong: np.ndarray, heading: str, cells: pa.Array, problem: str) -> None:
        if wrong.any():
            index = int(wrong.argmax())
            cell = self._untimed(cells[index : index + 1])[0].as_py()
            shown = repr(decode(cell)[:60] if isinstance(cell, bytes) else cell)
            where = f"{self.source}, row {self.rows[index]}, column {heading.strip()}"
            raise InputError(f"{where}: {shown} {problem}")

    def refuse(self, wrong: np.ndarray, column: str, problem: str) -> None:
        """Raises for the first row that is `wrong`, if there is one."""
        if wrong.any():
            formula = self.formulas[column]
            cells = pa.array(self._product(column)) if formula.is_product else self.stored(column)
            self._refuse(wrong, formula.text, cells, problem)

    def _parsed(self, heading: str, read: Callable[[bytes, str | None], float]) -> np.ndarray:
        array = self._untimed(self._under(heading))
        mark = self._batch.decimal_mark if heading in self._batch.cells else "."
        if (values := _floats(array, mark)) is not None:
            return values
        distinct = array.dictionary_encode()
        indices, parsed = np.asarray(distinct.indices), np.empty(len(distinct.dictionary))
        for position, cell in enumerate(distinct.dictionary.to_pylist()):
            try:
                parsed[position] = read(cell, mark)
            except ValueError as error:
                self._refuse(indices == position, heading, array, str(error))
        return parsed[indices]

    def _product(self, column: str) -> np.ndarray:
        _, headings, factor = self.formulas[column]
        values = np.full(len(self), factor)
        for heading in headings:
            parsed = self._parsed(heading, _number)
            self._refuse(parsed < 0, heading, self._under(heading), "is negative")
            with np.errstate(all="ignore"):
                values *= parsed
        return values

    def floats(self, column: str) -> np.ndarray:
        """Any number, in float64, with NaN for an empty cell."""
        formula = self.formulas[column]
        if formula.is_product or not formula.headings:
            return self._product(column)
        return self._parsed(formula.headings[0], _number)

    def numbers(
        self, column: str, largest: float = schema.MAX_AMOUNT, may_be_empty: bool = False
    ) -> np.ndarray:
        """`floats` in [0, `largest`]. Only a budget may be infinite."""
        values = self.floats(column)
        if not (values.min() >= 0 and values.max() <= largest):
            if not may_be_empty:
                self.refuse(np.isnan(values), column, "is missing, and a number is needed")
            self.refuse(np.isinf(values) & (column != schema.BUDGET), column, "is infinite")
            self.refuse(values < 0, column, "is negative")
            too_large = (values > largest) & (values < math.inf)
            self.refuse(too_large, column, f"is outside [0, {largest:g}]")
        return values

    def flags(self, column: str) -> np.ndarray:
        """Whether each cell is true, or a number above 0."""
        formula = self.formulas[column]
        if formula.is_product or not formula.headings:
            return self._product(column) > 0
        return self._parsed(formula.headings[0], _flag) > 0

    def whole_numbers(self, column: str, below: int) -> np.ndarray | None:
        """The column as integers, if every cell is a whole number in [0, `below`)."""
        values = _floats(self.stored(column), self._batch.decimal_mark)
        if values is None or not (values.min() >= 0 and values.max() < below):
            return None
        whole = values.astype(np.int64)
        return whole if (whole == values).all() else None

    def labels(self, column: str) -> tuple[pa.Array, np.ndarray]:
        """The column's IDs as text, with `7.0` read as `7`, and each row's index into them."""
        encoded = self._untimed(self.stored(column)).dictionary_encode(null_encoding="encode")
        cells, indices = encoded.dictionary, np.asarray(encoded.indices)
        odd = np.asarray(cells.is_null()) | pa.types.is_floating(cells.type)
        if pa.types.is_binary(cells.type):
            odd = ~np.asarray(pc.match_substring_regex(cells, _PLAIN_ID))
            odd |= np.asarray(pc.is_in(cells, pa.array([b"NaN", b"nan"])))
        unusual = dict(zip(np.flatnonzero(odd), cells.filter(odd).to_pylist(), strict=True))
        spelled = [_label(cell, self._code_page) for cell in unusual.values()]
        if not all(spelled):
            empty = list(unusual)[spelled.index("")]
            self.refuse(indices == empty, column, "is missing, and an ID is needed")
        if not self._code_page:
            self._check_encoding(column, unusual, indices)
        labels = pc.if_else(odd, None, cells).cast(pa.string())
        return pc.replace_with_mask(labels, odd, pa.array(spelled, pa.string())), indices

    def _check_encoding(self, column: str, cells: dict, indices: np.ndarray) -> None:
        """One name in two encodings would become two advertisers, so a file must keep to one."""
        for position, cell in cells.items():
            if isinstance(cell, bytes) and not cell.isascii():
                is_utf8 = cell.decode(errors="ignore").encode() == cell
                if self._is_utf8.setdefault(self.source, is_utf8) != is_utf8:
                    problem = "mixes UTF-8 with another encoding; mend it, or give --log_encoding"
                    self.refuse(indices == position, column, problem)


def _label(cell: bytes | float | None, code_page: str | None) -> str:
    if not isinstance(cell, bytes):
        return "" if cell is None or cell != cell else canonical(repr(cell))
    # Spellings that look the same are the same name.
    text = " ".join(
        unicodedata.normalize("NFC", decode(cell, code_page)).translate(_INVISIBLE).split()
    )
    if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS):
        text = text[1:]  # Guarded against spreadsheets when it was written.
    return "" if text in ("NaN", "nan") else canonical(text)


def canonical(label: str) -> str:
    """One spelling for an ID that was written as a float."""
    if _WHOLE_AS_FLOAT.fullmatch(label):
        number = decimal.Decimal(label.replace(",", "."))
        if number == number.to_integral_value():
            return str(int(number))
    return label
