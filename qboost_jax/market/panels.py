"""Lays requests out as `[rows, impressions]` *panels* of fixed shape.

A dense chunk is one panel with a row for each advertiser. A chunk in the candidate layout has up to
four panels of different heights, and each request goes to the lowest that holds its list. So short
lists are not padded to the longest, and the chunk still holds consecutive requests.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qboost_jax.market.traffic import Requests, RuleColumns, Tick

_MOST_PANELS = 4
_WORTH_A_PANEL = 0.8  # Each panel is compiled by itself, so it must save a fifth of the entries.
#: The position of a column that holds no request.
UNUSED = 2**26


class Panel(NamedTuple):
    """`[rows, impressions]` arrays. In a block they have a leading axis of chunks."""

    p_values: Any  # NaN for padding and for absent advertisers
    bids: Any  # a log's own, or None
    quality: Any
    advertisers: Any = None  # in the candidate layout; 0 for padding
    positions: Any = None  # [impressions] in their tick, likewise
    match: Any = None  # the simulated match of user and ad, if it was drawn beforehand
    noise: Any = None  # the error in the platform's estimates, likewise
    rules: RuleColumns = RuleColumns()


def _amounts(holder: Panel | Tick | Requests) -> tuple:
    return holder.p_values, holder.bids, holder.quality, *holder.rules


class Shape(NamedTuple):
    rows: int
    width: int


def _shapes_for(heights: Sequence[int], shares: np.ndarray, width: int, step: int) -> list[Shape]:
    """Each panel has room for its share of `width` requests, and a standard deviation more."""
    shapes = []
    for low, high in zip((-1, *heights), heights, strict=False):
        share = min(float(shares[low + 1 : high + 1].sum()), 1)
        wanted = share * width + math.sqrt(share * (1 - share) * width)
        shapes.append(Shape(high, step * max(math.ceil(wanted / step - 1e-3), 1)))
    return shapes


def choose_shapes(lengths: np.ndarray, width: int, step: int = 1) -> list[Shape]:
    """Panels for chunks of about `width` requests, given a histogram of their lengths.

    Widths are multiples of `step`.
    """
    shapes = functools.partial(_shapes_for, shares=lengths / lengths.sum(), width=width, step=step)

    def entries(heights: Sequence[int]) -> int:
        return sum(shape.rows * shape.width for shape in shapes(heights))

    heights = [max(len(lengths) - 1, 1)]
    ladder = {round(2 ** (k / 4)) for k in range(60)} | set(np.argsort(-lengths)[:8].tolist())
    options = sorted(height for height in ladder if 0 < height < heights[0])
    while options and len(heights) < _MOST_PANELS:
        best = min((sorted({*heights, option}) for option in options), key=entries)
        if entries(best) > _WORTH_A_PANEL * entries(heights):
            break
        heights = best
    return shapes(heights)


def blank_panels(tick: Tick | Requests, shapes: Sequence[Shape], chunks: int) -> list[Panel]:
    """Room for `chunks` chunks with the columns that `tick` has."""

    def blank(shape: tuple[int, int, int]) -> Panel:
        like = Panel(tick.p_values, tick.bids, tick.quality, rules=tick.rules)
        panel = jax.tree.map(lambda _: np.full(shape, np.nan, np.float32), like)
        if isinstance(tick, Tick):
            return panel
        positions = np.full(shape[::2], UNUSED, np.int32)
        return panel._replace(advertisers=np.zeros(shape, np.int32), positions=positions)

    return [blank((chunks, *shape)) for shape in shapes]


class DenseCut:
    """A dense tick, cut into chunks."""

    def __init__(self, tick: Tick, shapes: Sequence[Shape]) -> None:
        self.tick, self.width = tick, shapes[0].width
        self.chunks = max(-(-len(tick.p_values) // self.width), 1)
        self.bounds = np.append(self.width * np.arange(self.chunks), len(tick.p_values))

    def write(self, panels: Sequence[Panel], parts: range, start: int) -> None:
        """Puts the chunks `parts` into a block's panels, from its `start`th chunk on."""
        for place, part in enumerate(parts, start):
            for field, whole in zip(_amounts(panels[0]), _amounts(self.tick), strict=True):
                if whole is not None:
                    rows = whole[part * self.width : (part + 1) * self.width]
                    field[place, :, : len(rows)] = rows.T


class CandidateCut:
    """A tick of candidate lists, cut into chunks. A chunk ends when one of its panels is full."""

    def __init__(self, tick: Requests, shapes: Sequence[Shape]) -> None:
        self.tick, count = tick, len(tick.lengths)
        self.first_rows = np.append(0, np.cumsum(tick.lengths, dtype=np.int64))
        panel = np.searchsorted([shape.rows for shape in shapes], tick.lengths)
        self.members = [np.flatnonzero(panel == k) for k in range(len(shapes))]
        bounds = [0]
        while bounds[-1] < count or len(bounds) == 1:
            ends = (
                members[members.searchsorted(bounds[-1]) + shape.width :][:1]
                for members, shape in zip(self.members, shapes, strict=True)
            )
            bounds.append(min((int(end[0]) for end in ends if len(end)), default=count))
        self.bounds, self.chunks = np.array(bounds), len(bounds) - 1

    def write(self, panels: Sequence[Panel], parts: range, start: int) -> None:
        """As `DenseCut.write`."""
        tick, bounds = self.tick, self.bounds[parts.start : parts.stop + 1]
        for panel, members in zip(panels, self.members, strict=True):
            _, height, width = panel.p_values.shape
            firsts = members.searchsorted(bounds)
            requests, sizes = members[firsts[0] : firsts[-1]], np.diff(firsts)
            chunk = start + np.repeat(np.arange(len(parts)), sizes)
            column = np.arange(firsts[0], firsts[-1]) - np.repeat(firsts[:-1], sizes)
            panel.positions[chunk, column] = requests

            lengths = tick.lengths[requests].astype(np.int64)
            earlier, row = np.cumsum(lengths) - lengths, np.arange(lengths.sum())
            source = row + np.repeat(self.first_rows[requests] - earlier, lengths)
            target = row * width + np.repeat((chunk * height - earlier) * width + column, lengths)
            fields, columns = ((*_amounts(x), x.advertisers) for x in (panel, tick))
            for field, whole in zip(fields, columns, strict=True):
                if whole is not None:
                    field.reshape(-1)[target] = whole[source]
