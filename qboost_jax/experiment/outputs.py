"""A run's output folder, and what it ends with: `results.json` and `report.html`."""

import contextlib
import logging
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from qboost_jax import compat
from qboost_jax.reports import run_page
from qboost_jax.reports.page import Page
from qboost_jax.storage import run_folder
from qboost_jax.support import files
from qboost_jax.support.settings import Settings

_log = logging.getLogger(__name__)

_RESULTS, _REPORT = "results.json", "report.html"
#: Holds the finished pieces of a run until it ends.
PARTS = "parts"


class Folder(NamedTuple):
    """Where to write, and where earlier work is. They differ in processes other than the first."""

    path: Path
    saved: Path

    def finished(self, *fields: str) -> dict[str, Any] | None:
        """The results of a finished run, which must have the `fields`."""
        if not (self.saved / _RESULTS).exists():
            return None
        _log.info("this run is already finished")
        return files.read_json(self.saved / _RESULTS, "config", *fields)

    def finish(self, results: Mapping[str, Any], command: str, page: Page | None = None) -> None:
        """Writes what is missing of the results, which mark a finished run, and the report.

        `page` is the report of a job that has one of its own.
        """
        if not (self.path / _RESULTS).exists():
            files.write_json(self.path / _RESULTS, results)
        for kind in ("cell", "fit", "retuning", "stress"):
            for part in self.path.glob(f"{PARTS}/{kind}-*.npz"):
                part.unlink()
        with contextlib.suppress(OSError):
            (self.path / PARTS).rmdir()
        if not (self.path / _REPORT).exists():
            paths = {name: self.path / f"{name}.png" for name in run_page.PICTURES}
            pictures = {name: path.read_bytes() for name, path in paths.items() if path.is_file()}
            page = page or run_page.page(results, pictures, command)
            files.write_text(self.path / _REPORT, page.html())


@contextlib.contextmanager
def output(
    job: str, settings: Settings, config: Mapping[str, Any], reuses: bool = True
) -> Iterator[Folder]:
    """Claims the folder of a job, which either `reuses` what it finds there or makes all anew."""
    started, later = time.perf_counter(), compat.later_defaults(job, settings)
    path = Path(settings.out_dir or run_folder.default_folder(job, config, later)).expanduser()
    if jax.process_index():
        with tempfile.TemporaryDirectory() as scratch:
            yield Folder(Path(scratch), path)
        return
    with run_folder.claim(path, job, config, later) as is_stale:
        yield Folder(path, path)
    if is_stale and reuses:
        _log.warning(
            "the package's code has changed since the run in %s began, and what it had stored was "
            "not computed again. To run it afresh, give a new --out_dir, or delete that folder",
            path,
        )
    _log.info("results are in %s (%.0f s)", path, time.perf_counter() - started)
