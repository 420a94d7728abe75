"""Turns a batch's cells into numbers and IDs, or into a message that says which cell is wrong."""

import decimal
import logging
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs.delimited import decode
from qboost_jax.logs.schema import Batch, Options
from qboost_jax.spreadsheet import FORMULA_STARTS

_log = logging.getLogger(__name__)

_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "\\n")
_INVISIBLE = dict.fromkeys((0, 0x200B, 0xFEFF))
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_WHOLE_AS_FLOAT = re.compile(r"[+-]?[0-9]+[.,][0-9]*([eE][+-]?[0-9]{1,2})?")


def blank_rows(batch: Batch) -> np.ndarray:
    """Rows in which every column that we read is empty."""
    blank = np.ones(len(next(iter(batch.columns.values()))), bool)
    for array in batch.columns.values():
        if not blank.any():
            break
        if not pa.types.is_binary(array.type):
            blank &= np.asarray(array.is_null())
        elif np.asarray(pc.binary_length(array)).min() > 4:
            blank[:] = False
        else:
            distinct = array.dictionary_encode()
            spaces = np.array([not text.strip() for text in distinct.dictionary.to_pylist()])
            blank &= spaces[np.asarray(distinct.indices)]
    return blank


def _number(raw: bytes, mark: str | None) -> float:
    """Reads one cell the slow way. Raises `ValueError` with what is wrong."""
    text = decode(raw, Options()).strip().strip('"').lower().replace("\u2212", "-")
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


def _shown(array: pa.Array, index: int) -> str:
    cell = array[index].as_py()
    return repr(decode(cell, Options())[:60] if isinstance(cell, bytes) else cell)


def _cast(array: pa.Array, mark: str | None) -> np.ndarray | None:
    """The fast path: Arrow's own conversion, or None if some cell needs a closer look."""
    if pa.types.is_binary(array.type):
        if mark is None or (mark == "," and pc.any(pc.match_substring(array, ".")).as_py()):
            return None
        if mark == ",":
            array = pc.replace_substring(array, ",", ".")
        if not np.asarray(pc.binary_length(array)).all():
            array = pc.if_else(pc.equal(array, b""), None, array)
    try:
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


class Cells:
    """The rows of a batch that are not blank. `is_utf8` collects each file's encoding."""

    def __init__(self, batch: Batch, options: Options, is_utf8: dict[str, bool]) -> None:
        self.batch, self.options, self.is_utf8 = batch, options, is_utf8
        blank = blank_rows(batch)
        self.kept = np.flatnonzero(~blank)
        keep = pa.array(~blank)
        self.columns = {n: a.filter(keep) if blank.any() else a for n, a in batch.columns.items()}

    def refuse(self, wrong: np.ndarray, column: str, problem: str | Callable[[int], str]) -> None:
        """Raises for the first row that is `wrong`, if there is one."""
        if wrong.any():
            index = int(wrong.argmax())
            where = self.batch.where(self.kept[index], column)
            reason = problem if isinstance(problem, str) else problem(index)
            raise InputError(f"{where}: {_shown(self.columns[column], index)} {reason}")

    def _distinct(self, column: str, rows: np.ndarray | None = None) -> tuple[list, np.ndarray]:
        array = self.columns[column] if rows is None else self.columns[column].filter(rows)
        encoded = array.dictionary_encode(null_encoding="encode")
        indices = np.asarray(encoded.indices)
        if rows is not None:
            indices, found = np.full(len(rows), -1), indices
            indices[rows] = found
        return encoded.dictionary.to_pylist(), indices

    def numbers(self, column: str, largest: float, may_be_empty: bool = False) -> np.ndarray:
        """Float64 values in [0, `largest`], with NaN for an empty cell."""
        values = _cast(self.columns[column], self.batch.decimal_mark)
        if values is None:
            cells, indices = self._distinct(column)
            parsed = np.empty(len(cells))
            for position, cell in enumerate(cells):
                try:
                    parsed[position] = _number(cell, self.batch.decimal_mark)
                except ValueError as error:
                    self.refuse(indices == position, column, str(error))
            values = parsed[indices]
        if not (values.min() >= 0 and values.max() <= largest):
            if not may_be_empty:
                self.refuse(np.isnan(values), column, "is missing, and a number is needed")
            self.refuse(np.isinf(values), column, "is infinite")
            self.refuse(values < 0, column, "is negative")
            self.refuse(values > largest, column, f"is outside [0, {largest:g}]")
        return values

    def whole_numbers(self, column: str, below: int) -> np.ndarray | None:
        """The column as integers, if every cell is a whole number in [0, `below`)."""
        values = _cast(self.columns[column], self.batch.decimal_mark)
        if values is None or not (values.min() >= 0 and values.max() < below):
            return None
        whole = values.astype(np.int64)
        return whole if (whole == values).all() else None

    def labels(self, column: str, rows: np.ndarray | None = None) -> tuple[list[str], np.ndarray]:
        """The column's IDs as text, with `7.0` read as `7`, and each row's index into them.

        With a mask of `rows`, the others are not read, and their index is -1.
        """
        cells, indices = self._distinct(column, rows)
        labels = [_label(cell, self.options) for cell in cells]
        if not all(labels):
            self.refuse(indices == labels.index(""), column, "is missing, and an ID is needed")
        if not self.options.code_page:
            self._check_encoding(column, cells, indices)
        return labels, indices

    def _check_encoding(self, column: str, cells: list, indices: np.ndarray) -> None:
        """One name in two encodings would become two advertisers, so a file must keep to one."""
        source = self.batch.source
        for position, cell in enumerate(cells):
            if isinstance(cell, bytes) and not cell.isascii():
                is_utf8 = cell.decode(errors="ignore").encode() == cell
                if source not in self.is_utf8 and not is_utf8:
                    _log.warning(
                        "%s is not UTF-8; read as Windows-1252 (see --log_encoding)", source
                    )
                if self.is_utf8.setdefault(source, is_utf8) != is_utf8:
                    problem = "mixes UTF-8 with another encoding; mend it, or give --log_encoding"
                    self.refuse(indices == position, column, problem)


def _label(cell: bytes | float | None, options: Options) -> str:
    if isinstance(cell, int):
        return str(cell)
    if not isinstance(cell, bytes):
        return "" if cell is None or cell != cell else canonical(repr(cell))
    # Spellings that look the same are the same name.
    text = " ".join(
        unicodedata.normalize("NFC", decode(cell, options)).translate(_INVISIBLE).split()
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
