"""A day of traffic on the host, whether generated or read from a log."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np


class Advertisers(NamedTuple):
    """Who takes part in a day; every field has one entry per advertiser."""

    names: tuple[str, ...]
    budgets: np.ndarray  # money
    cpas: np.ndarray  # money per conversion
    categories: np.ndarray  # integers from 0


class Tick(NamedTuple):
    """One tick's impressions, as `[impressions, advertisers]` arrays."""

    p_values: np.ndarray  # NaN: the advertiser is absent from this impression
    bids: np.ndarray | None = None  # a log's own bids; NaN: no bid
    quality: np.ndarray | None = None  # a log's own quality, in value units, before ξ


@dataclasses.dataclass(frozen=True)
class Day:
    """A day whose ticks are made one at a time, so that it never has to be in memory.

    Attributes:
      name: the day's number, or a log's period.
      advertisers: with budgets already scaled to this day's size.
      counts: `[ticks]` impressions.
      mean_p_values: `[advertisers]` mean pValue, weighted so that their plain mean is the day's
        mean over the advertisers present. It sets the unit of quality.
      size: this day as a share of a full-size one.
      ticks: starts a new pass over the day.
    """

    name: str
    advertisers: Advertisers
    counts: np.ndarray
    mean_p_values: np.ndarray
    size: float
    ticks: Callable[[], Iterator[Tick]]

    @property
    def entries(self) -> int:
        """Impressions × advertisers."""
        return int(self.counts.sum()) * len(self.advertisers.names)

    @property
    def p_values(self) -> np.ndarray:
        """The whole day at once, `[impressions, advertisers]`; made anew on every read."""
        whole = np.empty((self.counts.sum(), len(self.advertisers.names)))
        for end, tick in zip(self.counts.cumsum(), self.ticks(), strict=True):
            whole[end - len(tick.p_values) : end] = tick.p_values
        return whole
