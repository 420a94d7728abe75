"""Records that hold lists of bids, spread to one row a bid."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError

#: The names that lead to a field. Its heading joins them with dots.
Path: TypeAlias = tuple[str, ...]
#: The heading of a bid's place in its record's lists.
PLACE = "(place in its list)"


def is_list(kind: pa.DataType) -> bool:
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def paths(kind: pa.DataType, above: Path = ()) -> Iterator[Path]:
    """To every plain field in a type."""
    if is_list(kind):
        yield from paths(kind.value_type, above)
    elif pa.types.is_struct(kind):
        for field in kind:
            yield from paths(field.type, (*above, field.name))
    else:
        yield above


def places(rows: np.ndarray) -> pa.Array:
    """Of each bid in its record, given the records' rows."""
    return pa.array(np.arange(len(rows)) - rows.searchsorted(rows))


def spread(
    source: str, records: pa.RecordBatch, fields: Mapping[str, Path], rows: np.ndarray
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """The `fields` by heading, and each bid's row. Lists side by side are read in step.

    A record whose list is empty or null had no bids, and gives no row.
    """
    arrays = {heading: records[path[0]] for heading, path in fields.items()}
    left = {heading: list(path[1:]) for heading, path in fields.items()}
    while True:
        for heading, names in left.items():
            while pa.types.is_struct(arrays[heading].type):
                arrays[heading] = pc.struct_field(arrays[heading], [names.pop(0)])
        lengths = {
            heading: np.asarray(pc.list_value_length(array).fill_null(0))
            for heading, array in arrays.items()
            if is_list(array.type)
        }
        if not lengths:
            return arrays, rows
        first, counts = next(iter(lengths.items()))
        for heading, own in lengths.items():
            if (differs := own != counts).any():
                raise InputError(
                    f"{source}, row {rows[differs.argmax()]}: {first} and {heading} are lists of "
                    "different lengths, so they are not of the same bids"
                )
        parents = np.repeat(np.arange(len(rows)), counts)
        rows = rows[parents]
        arrays = {h: a.flatten() if h in lengths else a.take(parents) for h, a in arrays.items()}
