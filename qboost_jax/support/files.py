"""Whole-or-nothing writes, and the two formats that everything stored is made of."""

import contextlib
import hashlib
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.support.pytrees import Tree

#: The newest version. Readers take all up to this, and a file has the lowest that describes it.
FORMAT = 7
#: Starts the name of whatever is still being written.
DRAFT = ".partial-"
_DRAFT_INSIDE = f"{DRAFT}files"

PathLike: TypeAlias = str | os.PathLike[str]


def remove(path: Path) -> None:
    """Deletes a file or folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def _drafting(path: Path, draft: Path, publish: Callable[[], object]) -> Iterator[Path]:
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        remove(draft)
        yield draft
        for file in [draft] if draft.is_file() else filter(Path.is_file, draft.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        publish()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            remove(draft)


def atomic(path: Path) -> contextlib.AbstractContextManager[Path]:
    """Gives a place to write a file or a new folder, which becomes `path` only once complete."""
    whole = path.resolve()
    draft = whole.with_name(f"{DRAFT}{whole.name}")
    return _drafting(path, draft, lambda: draft.replace(whole))


def check_new(path: Path, purpose: str) -> None:
    """Refuses a path that already holds something."""
    if path.is_file() or {x.name for x in path.glob("*")} - {_DRAFT_INSIDE, "lost+found"}:
        raise InputError(f"{path} already exists; choose a new folder for the {purpose}")


@contextlib.contextmanager
def new_folder(folder: PathLike, purpose: str, index: str) -> Iterator[Path]:
    """Gives a place to write a folder of files, of which `index` is the last to arrive.

    An empty folder that is already there stays the same one: it may be a mount point, or the one
    that a shell is in.
    """
    check_new(path := Path(folder), purpose)
    draft = path / _DRAFT_INSIDE

    def move_in() -> None:
        for file in sorted(draft.iterdir(), key=lambda file: file.name == index):
            file.rename(path / file.name)

    with _drafting(path, draft, move_in) if path.is_dir() else atomic(path) as place:
        place.mkdir()
        yield place


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))  # A file's name may not be Unicode.


def write_json(path: Path, content: Mapping[str, Any], version: int = 1) -> None:
    """Writes `content` with its format version."""
    write_text(path, json.dumps({"format": version, **content}, indent=1, allow_nan=False) + "\n")


def check_format(path: Path, version: object) -> None:
    if not isinstance(version, int):
        raise InputError(f"{path} has no format version; qboost-jax did not write it")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, newer than this release's {FORMAT}; upgrade qboost-jax"
        )


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Reads a file from `write_json` that has the `required` keys."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_format(path, content.get("format") if isinstance(content, dict) else None)
    for key in required:
        if key not in content:
            raise InputError(f"{path} is damaged: it has no {key!r}")
    return content


def named_leaves(tree: Tree) -> dict[str, Any]:
    """A tree's leaves under names such as `weights.params.Layer_0.kernel`."""
    leaves, _ = jax.tree.flatten_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def digest(tree: Tree) -> str:
    """A short fingerprint of a tree's numbers."""
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(content).hexdigest()[:16]


def fill(template: Tree, arrays: Mapping[str, np.ndarray], source: Path) -> Tree:
    """A tree like `template` made of `arrays`. An empty leaf takes any shape."""
    leaves, wrong = [], f"{source} is damaged or of another kind"
    for name, like in named_leaves(template).items():
        if name not in arrays:
            raise InputError(f"{wrong}: it has no {name}")
        shape = arrays[name].shape
        if like.shape != (0,) and shape != like.shape:
            raise InputError(f"{wrong}: {name} has shape {shape}, not {like.shape}")
        leaves.append(arrays[name])
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def write_tree(path: Path, tree: Tree, version: int = 1) -> None:
    """Writes float32 arrays as an `.npz` file, which holds no pickle."""
    arrays = {name: np.asarray(leaf, np.float32) for name, leaf in named_leaves(tree).items()}
    write_arrays(path, arrays, version)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], version: int = 1) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, format=np.int32(version), **arrays)  # type: ignore[arg-type]


def read_tree(
    path: Path, template: Tree, defaults: Mapping[str, np.ndarray] | None = None
) -> tuple[int, Tree]:
    """The format version of a file from `write_tree`, and its tree, checked against `template`.

    `defaults` has the leaves that it may lack, by name.
    """
    version, arrays = read_arrays(path)
    if not all(array.dtype.kind == "f" and np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path} is damaged: it holds something other than finite numbers")
    return version, fill(template, {**(defaults or {}), **arrays}, path)


def read_arrays(path: Path, *only: str) -> tuple[int, dict[str, np.ndarray]]:
    """The format version of a file from `write_arrays`, and its arrays, or `only` some of them."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {k: stored[k] for k in stored if not only or k in ("format", *only)}
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing") from error
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged: it is not a whole .npz file of arrays") from error
    arrays.pop("allow_pickle", None)  # Under NumPy 2.0 and 2.1, earlier releases stored it.
    version: Any = arrays.pop("format").item() if "format" in arrays else None
    check_format(path, version)
    return version, arrays
