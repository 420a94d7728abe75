"""Finished pieces of a run, which it does not make again when it resumes."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.support import files
from qboost_jax.support.pytrees import Tree

Arrays: TypeAlias = Mapping[str, np.ndarray]
#: Gives the piece of that name, from a store or else from the function that makes it.
Keep: TypeAlias = Callable[[str, Callable[[], Arrays]], Arrays]


def fingerprint(label: str, *trees: Tree) -> str:
    """Tells a piece by what it is made from."""
    return files.digest((np.bytes_(label.encode(errors="replace")), trees))


def afresh(name: str, make: Callable[[], Arrays]) -> Arrays:
    """The `Keep` of a run without a folder."""
    return make()


def kept_in(source: Path, target: Path) -> Keep:
    """Reads from one folder and writes to another. They differ in processes but the first."""
    found = set(source.glob("*.npz"))  # Once, so that all processes make the same pieces.

    def keep(name: str, make: Callable[[], Arrays]) -> Arrays:
        if (path := source / f"{name}.npz") not in found:
            files.write_arrays(target / path.name, arrays := make())
            return arrays
        try:
            return files.read_arrays(path)[1]
        except InputError as error:
            raise InputError(f"{error}; delete it, and it is made again") from error

    return keep
