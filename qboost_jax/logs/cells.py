"""Turns a batch's cells into numbers and IDs, or into a message that says which cell is wrong."""

import copy
import math
import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import ids, schema
from qboost_jax.logs.columns import Formula
from qboost_jax.logs.formats.batch import Batch
from qboost_jax.logs.formats.text import decode
from qboost_jax.logs.notes import Notes

_MISSING = {"na", *map(str.lower, ids.NULLS)}
_NULLS = pa.array(map(str.encode, ids.NULLS), pa.binary())
_TRUTHS = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")


def _blank(cells: pa.Array) -> np.ndarray:
    if not pa.types.is_binary(cells.type):
        return np.flatnonzero(cells.is_null()) if cells.null_count else np.arange(0)
    empty = np.flatnonzero(pc.less(cells, b"!"))  # Empty, or starting with a space.
    return empty[[not cell.strip() for cell in cells.take(empty).to_pylist()]]


def nulls(cells: pa.Array) -> np.ndarray:
    """The indices of those that are null, however that is written."""
    if pa.types.is_binary(cells.type):
        return np.flatnonzero(pc.is_in(cells, _NULLS))
    is_whole = not (cells.null_count or pa.types.is_floating(cells.type))
    return np.arange(0) if is_whole else np.flatnonzero(cells.is_null(nan_is_null=True))


def _in_all(arrays: Iterable[pa.Array], find: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
    """The indices that `find` gives for each of `arrays`."""
    found = None
    for array in arrays:
        found = find(array) if found is None else found[find(array.take(found))]
    return np.arange(0) if found is None else found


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
    """The rows of a batch that are not blank, by our column names."""

    def __init__(self, batch: Batch, options: schema.Options, notes: Notes) -> None:
        self.header, self.rows, self.options = batch.header, batch.rows, options
        self.source, self.formulas = batch.header.source.name, batch.header.formulas
        self._batch, self._notes = batch, notes
        self._kept: np.ndarray | None = None  # Of the batch's rows; None for all.
        self._drop(_in_all(batch.cells.values(), _blank))
        # An outer join leaves such a row for a request that nobody bid for.
        of_a_bid = [self.formulas.get(name) for name in (schema.ADVERTISER, *schema.AMOUNTS)]
        own = [heading for formula in of_a_bid if formula for heading in formula.headings]
        if len(own) > 1 and self._drop(_in_all(map(self._under, own), nulls)):
            notes.add(
                "rows with no advertiser, value or bid are requests without bids, and left out"
            )

    def _drop(self, indices: np.ndarray) -> int:
        if len(indices):
            self._keep(np.delete(np.arange(len(self)), indices))
        return len(indices)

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

    def read_as(self, formulas: Mapping[str, Formula]) -> "Cells":
        other = copy.copy(self)
        other.formulas = formulas
        return other

    def _under(self, heading: str) -> pa.Array:
        if (array := self._batch.cells.get(heading)) is None:
            named = self.header.source.folders[heading]
            return pa.repeat(named.encode(errors="surrogateescape"), len(self))
        return array if self._kept is None else array.take(self._kept)

    def stored(self, column: str) -> pa.Array:
        """The cells of a column that is no product. Those of several are joined, as text."""
        text, headings, _, is_joined = self.formulas[column]
        if not is_joined:
            return self._under(headings[0]) if headings else pa.repeat(text.encode(), len(self))
        each = self.read_as({h: Formula(h, (h,)) for h in headings})
        parts = [pc.take(*each.labels(heading)) for heading in headings]
        whole = (
            pc.binary_join_element_wise(*parts, " ") if column == schema.TIME else ids.joined(parts)
        )
        return whole.cast(pa.binary())

    def _untimed(self, array: pa.Array) -> pa.Array:
        if not pa.types.is_timestamp(array.type):
            return array
        text = cast(array, pa.string())
        if text is None:  # Arrow has found no files of time zones.
            in_utc = array.cast(pa.timestamp(array.type.unit)).cast(pa.string())
            text = pc.binary_join_element_wise(in_utc, "Z", "")
        return text.cast(pa.binary()).fill_null(b"")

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
        _, headings, factor, _ = self.formulas[column]
        values = np.full(len(self), factor)
        for heading in headings:
            parsed = self._parsed(heading, _number)
            if column != schema.BUDGET or len(headings) > 1:  # A budget's sign may mean no limit.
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
        """`floats` in [0, `largest`]."""
        return self.checked(self.floats(column), column, largest, may_be_empty)

    def checked(
        self, values: np.ndarray, column: str, largest: float, may_be_empty: bool = False
    ) -> np.ndarray:
        """Only a budget may be infinite."""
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

    def labels(self, column: str) -> tuple[pa.Array, np.ndarray]:
        """The column's IDs as text, with `7.0` read as `7`, and each row's index into them."""
        encoded = self._untimed(self.stored(column)).dictionary_encode(null_encoding="encode")
        cells, indices = encoded.dictionary, np.asarray(encoded.indices)
        if self.formulas[column].is_joined:
            return cells.cast(pa.string()), indices
        odd = np.full(len(cells), pa.types.is_floating(cells.type))
        if pa.types.is_binary(cells.type):
            odd = ~np.asarray(pc.match_substring_regex(cells, ids.PLAIN))
        odd[nulls(cells)] = True
        unusual = dict(zip(np.flatnonzero(odd), cells.filter(odd).to_pylist(), strict=True))
        code_page, mark = self.options.code_page, self._batch.decimal_mark
        # Campaigns without a category may well form one of their own.
        refused = ("", "NaN", "nan") if column == schema.CATEGORY else ids.NULLS
        spelled = [ids.label(cell, code_page, mark) for cell in unusual.values()]
        if empty := [at for at, label in zip(unusual, spelled, strict=True) if label in refused]:
            problem = "is missing, and an ID is needed; fill it in, or leave such rows out"
            self.refuse(indices == empty[0], column, problem)
        if not code_page:
            self._check_encoding(column, unusual, indices)
        self._note_doubts(self.formulas[column].text, cells, unusual.values())
        labels = pc.if_else(odd, None, cells).cast(pa.string())
        return pc.replace_with_mask(labels, odd, pa.array(spelled, pa.string())), indices

    def _note_doubts(self, heading: str, cells: pa.Array, unusual: Iterable) -> None:
        if any(ids.is_rounded(cell, cells.type) for cell in unusual):
            self._notes.add(
                f"{heading} has long IDs that were rounded as floats, so some may have become the "
                "same; export it as text or as whole numbers"
            )
        if pa.types.is_binary(cells.type) and pc.equal(cells, b"NA").true_count:
            self._notes.add(
                f"NA in {heading} is read as an ID; if it is a null, leave those rows out"
            )

    def _check_encoding(self, column: str, cells: dict, indices: np.ndarray) -> None:
        """One name in two encodings would become two advertisers, so a file must keep to one."""
        for position, cell in cells.items():
            if isinstance(cell, bytes) and not cell.isascii():
                is_utf8 = cell.decode(errors="ignore").encode() == cell
                if self._notes.is_utf8.setdefault(self.source, is_utf8) != is_utf8:
                    problem = "mixes UTF-8 with another encoding; mend it, or give --log_encoding"
                    self.refuse(indices == position, column, problem)
