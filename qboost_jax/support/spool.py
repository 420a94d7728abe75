"""A list of arrays that goes to disk when it grows large, so that a big day can be replayed."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, TypeVar

import jax
import numpy as np

from qboost_jax.errors import InputError

T = TypeVar("T")

IN_MEMORY_BYTES = 500_000_000


class Spool(Sequence[T]):
    """Trees of arrays, to be iterated any number of times, from several threads.

    The first `IN_MEMORY_BYTES` are kept, and the rest are read back from a temporary file.
    `place` puts an item where it is needed.
    """

    def __init__(self, items: Iterable[T], place: Callable[[T], T] = lambda item: item) -> None:
        self._place, self._lock = place, threading.Lock()
        self._kept: list[T] = []
        self._stored: list[tuple[int, T]] = []  # Where each starts, and its shapes.
        self._file: IO[bytes] | None = None
        held = 0
        for item in items:
            held += sum(leaf.nbytes for leaf in jax.tree.leaves(item))
            if held <= IN_MEMORY_BYTES:
                self._kept.append(place(item))
            else:
                self._store(item)

    def _store(self, item: T) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="qboost-day-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), item)
            self._stored.append((self._file.tell(), shapes))
            for leaf in jax.tree.leaves(item):
                self._file.write(np.ascontiguousarray(leaf).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep a large day in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a disk with more room"
            ) from error

    def _read(self, like: jax.ShapeDtypeStruct) -> np.ndarray:
        array = np.empty(like.shape, like.dtype)
        self._file.readinto(array)  # type: ignore[union-attr]
        return array

    def __len__(self) -> int:
        return len(self._kept) + len(self._stored)

    def __getitem__(self, index: int) -> T:  # type: ignore[override]
        if index < len(self._kept):
            return self._kept[index]
        start, shapes = self._stored[index - len(self._kept)]
        assert self._file is not None
        with self._lock:
            self._file.seek(start)
            item = jax.tree.map(self._read, shapes)
        return self._place(item)

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))
