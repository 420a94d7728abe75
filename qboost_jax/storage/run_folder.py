"""An output folder belongs to one run and one process at a time."""

import contextlib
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
    "stress_advertisers.parquet",
)  # fmt: skip
#: Flags that the first runs did not store, with the values that those runs had in effect.
_LATER_FLAGS = {
    "value_noise": 0.0, "value_bias": 0.0, "forecast": "exact", "budget_factor": 1.0,
    "max_cost_rise": None, "stress": False, "declaring": 8, "market": "auctionnet",
    "candidates": 20, "value_noises": [], "value_biases": [], "revenue_floors": [],
    "literal_tau": None,
}  # fmt: skip
#: The same for flags of one job, whose names other jobs had from the start.
_LATER_JOB_FLAGS = {
    "reproduce": {
        "stand_ins": False, "parts": ["main", "xi_0.1", "xi_10", "money"], "first_train_days": None,
        "seeds": [], "literal_impressions": None, "literal_rates": [], "literal_taus": [],
    }
}  # fmt: skip


def _later_flags(job: str) -> Mapping[str, Any]:
    return _LATER_FLAGS | _LATER_JOB_FLAGS.get(job, {})


def default_folder(job: str, config: Mapping[str, Any]) -> Path:
    """`runs/<job>-<digest>`: the same command finds its run again, and another gets its own."""
    telling = {k: x for k, x in config.items() if (k, x) not in _later_flags(job).items()}
    digest = hashlib.sha256(json.dumps(telling, sort_keys=True).encode()).hexdigest()
    return Path("runs", f"{job}-{digest[:8]}")


def predates_lists(config: Mapping[str, Any]) -> bool:
    """Whether these are the flags of a run on a log, from when every log was laid out densely."""
    return bool(config.get("log_digest")) and "market" not in config


def stored_config(folder: Path) -> Mapping[str, Any]:
    """Of the run that `folder` holds, if any."""
    if not (folder / _MANIFEST).is_file():
        return {}
    return files.read_json(folder / _MANIFEST, "config")["config"]


def _check_owner(folder: Path, job: str, config: Mapping[str, Any]) -> None:
    advice = "nothing was changed; choose another --out_dir"
    if not (folder / _MANIFEST).exists():
        if taken := [path.name for pattern in _OUTPUTS for path in folder.glob(pattern)]:
            raise InputError(f"{folder} already holds {taken[0]} of another run; {advice}")
        return
    stored = files.read_json(folder / _MANIFEST, "job", "config")
    if stored["job"] != job:
        raise InputError(f"{folder} holds another run, of the job {stored['job']}; {advice}")
    now = json.loads(json.dumps(config))
    then = {k: x for k, x in _later_flags(job).items() if k in now} | stored["config"]
    if changed := [f"{k} was {then[k]}, now {now.get(k)}" for k in then if then[k] != now.get(k)]:
        raise InputError(
            f"{folder} holds another run with other flags ({'; '.join(changed)}); {advice}"
        )


@contextlib.contextmanager
def claim(folder: Path, job: str, config: Mapping[str, Any]) -> Iterator[None]:
    """Locks `folder` for this run. It may be new, or hold the same run, finished or not."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check_owner(folder, job, config)
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(
            f"another process is using {folder}; wait, or choose another --out_dir"
        ) from error
    except OSError as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from error
    try:
        if (folder / _MANIFEST).exists():
            _check_owner(folder, job, config)
        else:
            files.write_json(folder / _MANIFEST, {"job": job, "config": config})
        for draft in (*folder.glob(".partial-*"), *folder.glob("*/.partial-*")):
            files.remove(draft)  # Left by a run that was killed.
        yield
    finally:
        lock.release()
