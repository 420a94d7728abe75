"""Numbers and lists as they stand in a sentence."""

from collections.abc import Iterable, Mapping, Sequence

from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.reports.tables import percent


def called(method: str) -> str:
    return "no boost" if method == NO_BOOST else method


def counted(count: int, what: str) -> str:
    return f"{count:,} {what}{'s' * (count != 1)}"


def listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def share(mean: float | None, ci95: float | None = None) -> str:
    """As `96.4%`, or `96.4 ± 0.3%`."""
    return f"{percent(mean, ci95, digits=1)}%"


def whole(limit: float) -> str:
    """A limit as it was given, such as `95%` or `97.5%`."""
    return f"{100 * limit:.6g}%"


def points(gain: Mapping[str, float | None], sign: str = "+") -> str:
    """A paired comparison's `mean` and `ci95`, as `+6.7 ± 0.4 points`."""
    return f"{percent(gain['mean'], gain['ci95'], sign, 1)} points"


def more_or_less(change: float) -> str:
    """As `5.5% more`."""
    size = share(abs(change))
    return "no more" if size == share(0) else f"{size} {'less' if change < 0 else 'more'}"


def span(shares: Iterable[float], sign: str = "") -> str:
    """The lowest and highest in percent, as `+2.0 to +6.1`; one figure if they look the same."""
    known = sorted(shares)
    return " to ".join(dict.fromkeys(percent(x, None, sign, 1) for x in (known[0], known[-1])))
