"""95% intervals, over days or seeds."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

#: A difference under this share may be no more than rounding, and would be written as 0.0%.
ROUNDING = 5e-4


def half_width(samples: ArrayLike) -> float | None:
    """Half of the 95% Student interval of a mean; None for a single sample."""
    x = np.asarray(samples, np.float64)
    if len(x) < 2:
        return None
    return float(special.stdtrit(len(x) - 1, 0.975) * x.std(ddof=1) / np.sqrt(len(x)))


def ratio(top: ArrayLike, bottom: ArrayLike) -> dict[str, float | None]:
    """`mean(top) / mean(bottom)` of paired days, with its 95% half-width (delta method)."""
    a, b = np.asarray(top, np.float64), np.asarray(bottom, np.float64)
    if not b.any():
        return {"mean": None, "ci95": None}
    mean = a.mean() / b.mean()
    return {"mean": float(mean), "ci95": half_width((a - mean * b) / b.mean())}
