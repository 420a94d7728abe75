"""A log once it is open."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs.ids import canonical
from qboost_jax.market.traffic import Day, Outline, bid_levels


class Winners(NamedTuple):
    """What a log says was won in a period, each `[winners]`; NaN where it does not say."""

    impressions: np.ndarray  # in the order of clearing
    advertisers: np.ndarray
    slots: np.ndarray
    costs: np.ndarray
    exposed: np.ndarray
    ads: np.ndarray | None = None  # as in `RuleColumns`


@dataclasses.dataclass(frozen=True)
class Log:
    """A log's periods, in order. All of them share one list of advertisers and of ticks.

    Attributes:
      digest: of the content, whatever form it was saved in.
      assumptions: what reading it took for granted, or found odd.
      columns: what each of ours was read from.
      unread: the log's other headings.
      sales: by period, if it has them.
      is_converted: it was opened from a folder that `convert` wrote.
      hours: in which each tick starts, from the start of its period. Ticks without timestamps are
        taken to cover a day evenly.
      period_days: that each period spans.
      digest_without_rules: as a release that read no floors, weights or slots had it.
    """

    days: dict[str, Day]
    has_bids: bool
    digest: str
    assumptions: tuple[str, ...] = ()
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    unread: tuple[str, ...] = ()
    sales: Mapping[str, Callable[[], Winners]] = dataclasses.field(default_factory=dict)
    is_converted: bool = False
    has_quality: bool = False
    hours: tuple[int, ...] = ()
    period_days: int = 1
    digest_without_rules: str = ""

    @property
    def outline(self) -> Outline:
        return next(iter(self.days.values())).outline

    def period(self, name: str) -> Day:
        if (day := self.days.get(canonical(name))) is None:
            raise InputError(
                f"the log has no period {name}; it has {', '.join(list(self.days)[:30])}"
            )
        return day


def in_turn(days: Sequence[Day], has_bids: bool) -> dict[str, Day]:
    """By name, each with its level of bids, the one before it, and what that led to expect."""
    found: dict[str, Day] = {}
    for day, last in zip(days, [None, *days], strict=False):
        found[day.name] = dataclasses.replace(
            day,
            bid_levels=functools.cache(functools.partial(bid_levels, day)) if has_bids else None,
            expected_p_value=None if last is None else last.mean_p_values.mean(),
            yesterday=None if last is None else functools.partial(found.__getitem__, last.name),
        )
    return found
