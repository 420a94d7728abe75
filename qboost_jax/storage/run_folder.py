"""An output folder belongs to one run and one process at a time."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from qboost_jax.errors import InputError
from qboost_jax.support import files

_MANIFEST = "run.json"
#: What any job may write. A folder that holds one of these, but no manifest, is not ours.
_OUTPUTS = (
    "results.json", "policy", "checkpoints", "logs", "parts", "tables", "*.png", "*.npz",
    "sweep.csv", "advertisers.csv", "report.*", "verdicts.*", "benchmark.json", "bidders.*",
    "stress_advertisers.parquet", "platform.flags",
)  # fmt: skip
_PACKAGE = Path(__file__).parents[1]


@functools.cache
def package_digest() -> str:
    """Of the package's code and shipped weights, which an edit changes though no version does."""
    digest = hashlib.sha256()
    for path in sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".npz")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def default_folder(job: str, config: Mapping[str, Any], later: Mapping[str, Any]) -> Path:
    """`runs/<job>-<digest>`: the same command finds its run again, and another gets its own.

    `later` holds the defaults of settings that earlier runs did not store.
    """
    telling = {k: x for k, x in config.items() if (k, x) not in later.items()}
    digest = hashlib.sha256(json.dumps(telling, sort_keys=True).encode()).hexdigest()
    return Path("runs", f"{job}-{digest[:8]}")


def stored_config(folder: Path) -> Mapping[str, Any]:
    """Of the run that `folder` holds, if any."""
    if not (folder / _MANIFEST).is_file():
        return {}
    return files.read_json(folder / _MANIFEST, "config")["config"]


def _outputs(folder: Path) -> list[str]:
    return [path.name for pattern in _OUTPUTS for path in folder.glob(pattern)]


def _check_owner(
    folder: Path, job: str, config: Mapping[str, Any], later: Mapping[str, Any]
) -> None:
    advice = "nothing was changed; choose another --out_dir"
    if not (folder / _MANIFEST).exists():
        if taken := _outputs(folder):
            raise InputError(f"{folder} already holds {taken[0]} of another run; {advice}")
        return
    stored = files.read_json(folder / _MANIFEST, "job", "config")
    if stored["job"] != job:
        raise InputError(f"{folder} holds another run, of the job {stored['job']}; {advice}")
    now = json.loads(json.dumps(config))
    then = dict(later) | stored["config"]
    if changed := [f"{k} was {then[k]}, now {now.get(k)}" for k in then if then[k] != now.get(k)]:
        raise InputError(
            f"{folder} holds another run with other flags ({'; '.join(changed)}); {advice}"
        )


@contextlib.contextmanager
def claim(
    folder: Path, job: str, config: Mapping[str, Any], later: Mapping[str, Any]
) -> Iterator[bool]:
    """Locks `folder` for this run. It may be new, or hold the same run, finished or not.

    Gives whether it holds work that the package did before its code changed.
    """
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check_owner(folder, job, config, later)
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(
            f"another process is using {folder}; wait, or choose another --out_dir"
        ) from error
    except OSError as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from error
    try:
        _check_owner(folder, job, config, later)
        if not _outputs(folder):
            manifest = {"job": job, "config": config, "package": package_digest()}
            files.write_json(folder / _MANIFEST, manifest)
        for draft in (*folder.glob(f"{files.DRAFT}*"), *folder.glob(f"*/{files.DRAFT}*")):
            files.remove(draft)  # Left by a run that was killed.
        yield files.read_json(folder / _MANIFEST).get("package") != package_digest()
    finally:
        lock.release()
