"""What makes two IDs the same: their text, but that `7.0` is `7`."""

import decimal
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.logs.formats.text import decode
from qboost_jax.support.spreadsheet import FORMULA_STARTS

#: How databases and libraries write a null. `NA` is not among them, as it is also a name.
NULLS = (
    "", "\\N", "\\\\N", "NULL", "Null", "null", "(null)", "None", "NaN", "nan", "NaT", "<NA>",
    "N/A", "n/a", "#N/A",
)  # fmt: skip
#: What `label` would leave as it is, but for a null.
PLAIN = r"^[A-Za-z0-9_:/+=#|-]+$"
#: A request's key is its number, and then four bits that count the zeros before that.
_ZERO_BITS, _NUMBERS = 4, 2**47
#: The keys of requests whose IDs are text start here, and all keys fit in `KEY_BITS`.
TEXT_KEYS, KEY_BITS = _NUMBERS << _ZERO_BITS, 52

_INVISIBLE = dict.fromkeys((0, 0x200B, 0xFEFF))
_WHOLE_AS_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)([.,])([0-9]*)([eE][+-]?[0-9]{1,2})?")
_DIGITS = r"^([0-9]{1,15}|[1-9]e\+(0[0-9]|1[0-3]))$"  # R writes 100000 as 1e+05.
_POWERS = 10 ** np.arange(1, 16)


def canonical(text: str, decimal_mark: str | None = ".") -> str:
    """One spelling for an ID that was written as a float. `7,000` may be seven thousand."""
    found = _WHOLE_AS_FLOAT.fullmatch(text)
    if found and not (len(found[3]) == 3 and found[2] != decimal_mark):
        number = decimal.Decimal(text.replace(",", "."))
        if number == number.to_integral_value():
            return str(int(number))
    return text


def label(cell: bytes | float | None, code_page: str | None, decimal_mark: str | None) -> str:
    """Spellings that look the same are the same name."""
    if not isinstance(cell, bytes):
        return "" if cell is None or cell != cell else canonical(repr(cell))
    text = " ".join(
        unicodedata.normalize("NFC", decode(cell, code_page)).translate(_INVISIBLE).split()
    )
    if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS):
        text = text[1:]  # Guarded against spreadsheets when it was written.
    return canonical(text, decimal_mark)


def _exact_below(kind: pa.DataType) -> float:
    return {pa.float32(): 2**24, pa.float64(): 2**53}.get(kind, np.inf)


def is_rounded(cell: bytes | float | None, kind: pa.DataType) -> bool:
    """Whether a long number has lost its last digits, to a float or to a spreadsheet."""
    if not isinstance(cell, bytes):
        return abs(cell or 0) >= _exact_below(kind)
    found = re.fullmatch(rb"-?[1-9][.,]([0-9]+)[eE]\+?([1-9][0-9])", cell.strip())
    return bool(found and (int(found[2]) > len(found[1]) or int(found[2]) > 15))


def joined(parts: list[pa.Array]) -> pa.Array:
    """One ID of several, such that no two differ only in where their parts end."""
    for mark in "|+":
        parts = [pc.replace_substring(part, mark, f"|{mark}") for part in parts]
    return pc.binary_join_element_wise(*parts, "+")


def _keys(numbers: np.ndarray, text: pa.Array | None) -> np.ndarray:
    keys = numbers << _ZERO_BITS
    if text is not None and len(padded := np.flatnonzero(pc.starts_with(text, "0"))):
        digits = _POWERS.searchsorted(numbers[padded], "right") + 1
        keys[padded] |= np.asarray(pc.binary_length(text))[padded] - digits
    return keys


def plain_keys(cells: pa.Array) -> np.ndarray | None:
    """The fast path: the keys of requests if all are plainly whole numbers, and otherwise None."""
    text = None
    if pa.types.is_binary(cells.type):
        if cells[0].as_py().endswith(b".0") and not pc.ends_with(cells, ".0").false_count:
            cells = pc.binary_slice(cells, 0, -2)
        text = cells.view(pa.string())
        if pc.ascii_is_decimal(text).false_count or pc.max(pc.binary_length(text)).as_py() > 15:
            return None
        cells = text.cast(pa.int64())
    if cells.null_count or pa.types.is_timestamp(cells.type):
        return None
    values = np.asarray(cells)
    if not (values.min() >= 0 and values.max() < min(_NUMBERS, _exact_below(cells.type))):
        return None
    numbers = values.astype(np.int64, copy=False)
    return _keys(numbers, text) if values.dtype.kind != "f" or (numbers == values).all() else None


def label_keys(labels: pa.Array) -> np.ndarray:
    """Of requests, with `TEXT_KEYS` for each that is no number."""
    text = pc.if_else(pc.match_substring_regex(labels, _DIGITS), labels, str(_NUMBERS))
    numbers = np.asarray(text.cast(pa.float64())).astype(np.int64)
    return np.minimum(_keys(numbers, text), TEXT_KEYS)


def labels_of(keys: np.ndarray) -> pa.Array | None:
    """The text of such keys, unless some have zeros in front."""
    if (keys & (2**_ZERO_BITS - 1)).any():
        return None
    return pa.array(keys >> _ZERO_BITS).cast(pa.string())
