"""Reads the numbers in TorchScript archives and NumPy pickles without running anything in them.

Every name that a pickle asks for is answered with inert code of ours, or refused. The archive's
`code/` folder is never opened.
"""

import collections
import io
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qboost_jax.errors import InputError

_LARGEST_BYTES = 2**28
_UNREADABLE = (
    pickle.UnpicklingError, zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError,
    ValueError, TypeError, AttributeError, StopIteration,
)  # fmt: skip


class Record:
    """Stands in for a pickled object, keeping only its arguments and its state."""

    state: Any = None

    def __init__(self, *arguments: object) -> None:
        self.arguments = arguments

    def __setstate__(self, state: object) -> None:
        self.state = state


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple, strides: tuple, *_: object
) -> np.ndarray:
    if np.prod(shape, dtype=float) > len(storage):
        raise ValueError("a tensor is larger than its storage")
    index = sum((axis * s for axis, s in zip(np.indices(shape), strides, strict=True)), offset)
    return storage[index]


def _scalar(dtype: Record, raw: bytes) -> float:
    (code, *_) = dtype.arguments
    if code not in ("f4", "f8", "i4", "i8"):
        raise ValueError(f"unexpected number type {code!r}")
    return float(np.frombuffer(raw, f"<{code}")[0])


_STAND_INS = {
    "torch._utils._rebuild_tensor_v2": _tensor,
    "collections.OrderedDict": collections.OrderedDict,
    "torch.FloatStorage": "<f4",
    "torch.DoubleStorage": "<f8",
    "torch.LongStorage": "<i8",
    "numpy.core.multiarray.scalar": _scalar,
    "numpy._core.multiarray.scalar": _scalar,
}
_RECORDED = ("__torch__.", "torch.jit._pickle.", "torch.device", "numpy.dtype")


class _Reader(pickle.Unpickler):
    def __init__(self, raw: bytes, storages: dict[str, bytes]) -> None:
        super().__init__(io.BytesIO(raw))
        self.storages = storages

    def find_class(self, module: str, name: str) -> object:
        wanted = f"{module}.{name}"
        if wanted.startswith(_RECORDED):
            return type("Record", (Record,), {})  # A new class, so a file cannot alter ours.
        if wanted not in _STAND_INS:
            raise pickle.UnpicklingError(f"it asks to run {wanted}, which is refused")
        stand_in = _STAND_INS[wanted]
        return (lambda *arguments: stand_in(*arguments)) if callable(stand_in) else stand_in

    def persistent_load(self, reference: tuple) -> np.ndarray:
        _, dtype, key, *_ = reference
        if dtype not in ("<f4", "<f8", "<i8"):
            raise ValueError("unexpected tensor type")
        return np.frombuffer(self.storages[key], dtype)


def _open(raw: bytes) -> _Reader:
    if raw.startswith(b"version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer; run `git lfs pull`")
    if not raw.startswith(b"PK"):
        return _Reader(raw, {})
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_BYTES:
            raise ValueError(f"it unpacks to more than {_LARGEST_BYTES >> 20} MB")
        names = archive.namelist()
        storages = {Path(n).name: archive.read(n) for n in names if Path(n).parent.name == "data"}
        return _Reader(archive.read(next(n for n in names if n.endswith("/data.pkl"))), storages)


def read(path: Path) -> Any:  # noqa: ANN401 (the file decides what it holds)
    """The file's content, with modules as `Record`s and tensors as NumPy arrays."""
    try:
        return _open(path.read_bytes()).load()
    except _UNREADABLE as error:
        raise InputError(
            f"cannot read {path}: {error or 'it is not a TorchScript file'}"
        ) from error
