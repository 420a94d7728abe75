"""An unfinished sweep: for each cell, first its training so far, and then its figures."""

import dataclasses
from pathlib import Path

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.learning.training import Progress
from qboost_jax.market.rules import RULES
from qboost_jax.storage import checkpoints
from qboost_jax.support import files


@dataclasses.dataclass(frozen=True)
class SweepParts:
    """A file for each cell, so that a sweep can resume with another batch or more cores.

    Attributes:
      source, target: the folders to read and to write. They differ in processes but the first.
      every_seconds: the time between checkpoints.
    """

    source: Path
    target: Path
    every_seconds: float

    def _name(self, point: tuple) -> str:
        """Axes past the first five are named only off their defaults, so older parts are found."""
        later = [(x, getattr(point, x)) for x in getattr(point, "_fields", ())[5:]]
        said = [*map(str, point[:5]), *(f"{k}={x}" for k, x in later if x != RULES[k].default)]
        return f"cell-{'_'.join(said)}.npz"

    def _read(self, point: tuple, *names: str) -> dict[str, np.ndarray]:
        path = self.source / self._name(point)
        if not path.exists():
            return {}
        try:
            arrays = files.read_arrays(path, *names)[1]
        except InputError as error:
            if "upgrade" in str(error):
                raise
            raise InputError(f"{error}; delete it, and that cell starts again") from error
        return arrays

    def figures(self, point: tuple) -> np.ndarray | None:
        return self._read(point, "figures").get("figures")

    def keep_figures(self, point: tuple, figures: np.ndarray) -> None:
        files.write_arrays(self.target / self._name(point), {"figures": figures})

    def days_done(self, point: tuple) -> int:
        stored = self._read(point, "losses")
        return int(np.isfinite(stored["losses"][:, 0]).sum()) if stored else 0

    def progress(self, point: tuple, fresh: Progress) -> Progress:
        return checkpoints.filled(fresh, self._read(point), self.source / self._name(point))

    def keep_progress(self, point: tuple, progress: Progress) -> None:
        files.write_arrays(self.target / self._name(point), files.named_leaves(progress))
