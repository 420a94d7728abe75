"""Training checkpoints: `day-<N>/` folders, each an orbax tree beside its checksum."""

import hashlib
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.learning.training import Progress
from qboost_jax.market.cells import to_host
from qboost_jax.serving.policy import LATER_KNOBS
from qboost_jax.support import files

_KEPT = 2


def _checkpointer() -> Any:  # noqa: ANN401
    import orbax.checkpoint as ocp  # Importing it sets up the root logger.

    # Each process reads for itself and only the first writes, so there is nobody to wait for.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(me, {me}, f"process{me}")
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _arrays(folder: Path) -> dict[str, np.ndarray]:
    """Orbax indexes a process's arrays by a glob, which misses under a name such as `ads [2030]`.

    Only one process writes, so its own index then stands for the whole.
    """
    if (folder / "manifest.ocdbt").exists():
        return _checkpointer().restore(folder)
    with tempfile.TemporaryDirectory() as scratch:
        for source in (folder, *folder.glob("ocdbt.process_*")):
            shutil.copytree(source, scratch, dirs_exist_ok=True)
        return _checkpointer().restore(Path(scratch).resolve())


def _checksums(folder: Path) -> dict[str, str]:
    """Of the files that hold the tree, so that damage is found before orbax opens them."""
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in sorted((folder / "arrays").rglob("*"))
        if path.is_file() and path.name != "commit_success.txt"  # Only a marker.
    }


def _saved(folder: Path) -> list[Path]:
    """Oldest first."""
    found = [path for path in folder.glob("day-*") if re.fullmatch(r"day-[0-9]+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("day-")))


def save(folder: Path, progress: Progress) -> None:
    """Adds a checkpoint. Older ones go only once it is whole, and the one before it stays."""
    path = folder / f"day-{progress.days_done}"
    if path.exists():
        return
    arrays = files.named_leaves(to_host(progress))
    with files.atomic(path) as draft:
        draft.mkdir()
        # Orbax fails noisily, from other threads, so first see that there is room.
        (draft / "room").write_bytes(bytes(sum(x.nbytes for x in arrays.values()) + 2**18))
        (draft / "room").unlink()
        try:
            _checkpointer().save((draft / "arrays").resolve(), arrays)
        except ValueError as error:  # How the storage library reports a failed write.
            full = re.search("No space left on device|File too large|quota exceeded", str(error))
            raise OSError(full[0] if full else str(error)[:200]) from error
        files.write_json(draft / "checkpoint.json", {"sha256": _checksums(draft)})
    for old in _saved(folder)[:-_KEPT]:
        doomed = old.with_name(f"{files.DRAFT}old")  # So that a half-deleted one is never found.
        files.remove(doomed)
        files.remove(old.rename(doomed))


def filled(fresh: Progress, arrays: Mapping[str, np.ndarray], source: Path) -> Progress:
    """Earlier releases stored a τ that they did not use, and fewer knobs; `fresh` gives those."""
    fresh, later = to_host(fresh), tuple(f".params.knobs.{knob}" for knob in LATER_KNOBS)
    knobs = {name: x for name, x in files.named_leaves(fresh).items() if name.endswith(later)}
    restored = files.fill(fresh, knobs | dict(arrays), source)
    return restored._replace(state=restored.state.replace(schedule=fresh.state.schedule))


def restore(folder: Path, fresh: Progress) -> Progress:
    """The newest checkpoint, laid out like `fresh`; `fresh` itself if there is none."""
    if not (saved := _saved(folder)):
        return fresh
    *earlier, path = saved
    way_out = f"resume from {earlier[-1].name}" if earlier else "start again"
    damaged = InputError(f"the checkpoint {path} is damaged; delete that folder to {way_out}")
    try:
        stored = files.read_json(path / "checkpoint.json", "sha256")
    except InputError as error:
        raise error if "upgrade" in str(error) else damaged from error
    if not _checksums(path).items() >= dict(stored["sha256"]).items():
        raise damaged
    try:
        arrays = _arrays((path / "arrays").resolve())
    except (OSError, ValueError) as error:
        raise damaged from error
    state, bidders, losses = filled(fresh, arrays, path)
    return Progress(jax.device_put(state), jax.device_put(bidders), losses)
