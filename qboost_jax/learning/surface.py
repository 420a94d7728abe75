"""A smooth surface through a search's trials: thin-plate splines, one for each figure.

SciPy's `RBFInterpolator` gives the same surface, but not the errors that choose its smoothing.
"""

import numpy as np

_EXACT, _SMOOTHINGS = (1e-6,), (1e-6, 0.03, 0.3, 3.0, 30.0)


class Surface:
    """Of `figures [trials, k]` over the `free` columns of `places [trials, knobs]`.

    If they are `noisy`, each figure gets the smoothing that best predicts a trial from the others.

    Attributes:
      is_known: the trials span every free knob. Until then there is no surface.
      smoothed: `figures`, as the surface has them.
    """

    def __init__(
        self, places: np.ndarray, figures: np.ndarray, free: np.ndarray, noisy: bool
    ) -> None:
        self._places, self._free, self.smoothed = places, free, figures
        count, columns = len(places), free.sum() + 1
        terms = self._terms(places)
        self.is_known = bool(free.any() and np.linalg.matrix_rank(terms[:, count:]) == columns)
        if not self.is_known:
            return
        system = np.vstack([terms, np.pad(terms[:, count:].T, ((0, 0), (0, columns)))])
        ridge = np.diag(np.arange(len(system)) < count)
        smoothings = _SMOOTHINGS if noisy else _EXACT
        inverses = np.linalg.inv([system + x * ridge for x in smoothings])[..., :count]
        weights = inverses @ figures
        # Rippa's formula for the error at a trial that is left out. One that alone spans a knob
        # cannot be, and counts for nothing.
        own = np.diagonal(inverses, axis1=1, axis2=2)[..., None]
        errors = np.abs(weights[:, :count] / np.where(own > 1e-9, own, np.inf)).sum(axis=1)
        self._weights = np.take_along_axis(weights, errors.argmin(axis=0)[None, None], 0)[0]
        if noisy:
            self.smoothed = self.at(places)

    def _terms(self, places: np.ndarray) -> np.ndarray:
        new, known = places[:, self._free], self._places[:, self._free]
        squares = ((new[:, None] - known) ** 2).sum(axis=2)
        bends = squares * np.log(np.maximum(squares, 1e-300)) / 2
        return np.column_stack([bends, np.ones(len(new)), new])

    def at(self, places: np.ndarray) -> np.ndarray:
        """`[places, k]`."""
        return self._terms(places) @ self._weights
