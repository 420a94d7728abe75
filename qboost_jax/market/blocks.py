"""Cuts a day's ticks into arrays of one fixed shape, so that nothing recompiles.

A *chunk* is consecutive impressions of one tick, in one or more panels. A *block* is consecutive
chunks, and is what one compiled call consumes.
"""

import dataclasses
import functools
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from qboost_jax.boosts.context import Sparsity
from qboost_jax.errors import InputError
from qboost_jax.market.cells import on_mesh
from qboost_jax.market.panels import (
    CandidateCut,
    DenseCut,
    Panel,
    Shape,
    blank_panels,
    choose_shapes,
)
from qboost_jax.market.traffic import Candidates, Day, Requests, Tick
from qboost_jax.support import pytrees, tuning
from qboost_jax.support.spool import Spool
from qboost_jax.support.threads import Memo, ahead, once

_NARROWEST, _WIDEST = 32, 65_536
_WIDEST_CANDIDATES = 4096
_DENSE_BLOCK_CHUNKS, _DENSE_BLOCK_ENTRIES = 64, 2**23
_WHOLE_ENTRIES = 2**23  # With its padding, of a day that is one block.
_BLOCK_ENTRIES, _SUMMARY_ENTRIES = 2**19, 2**18


class _Room(NamedTuple):
    """The largest default chunk."""

    entries: int
    dense_width: int
    list_width: int  # Budgets compare all of such a chunk's sales with each other.


_CPU = _Room(2**14, 1024, 128)  # A chunk's arrays then stay in a core's cache.
#: An accelerator's loops are driven from the host, so each step must be worth that round trip.
_ACCELERATOR = _Room(2**20, _WIDEST, 2048)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How impressions are laid out for the hardware.

    Attributes:
      width: impressions in a chunk, a power of two; by default one that suits the backend.
      mesh: devices to split each chunk over.
      dense: gives every advertiser a row, even in a day that lists candidates, unless some have
        several ads there.
    """

    width: int | None = None
    mesh: Mesh | None = None
    dense: bool = False

    def __post_init__(self) -> None:
        width = _NARROWEST if self.width is None else self.width
        if not 1 <= width <= _WIDEST or width & (width - 1):
            raise InputError(f"chunk must be a power of two up to {_WIDEST}, got {width}")
        if self.mesh is not None and width % self.mesh.size:
            raise InputError(f"chunks of {width} cannot be split over {self.mesh.size} devices")

    def lists(self, day: Day) -> Candidates | None:
        """The day's lists, if it is laid out as those."""
        return None if self.dense and day.most_ads == 1 else day.candidates


DEFAULT_LAYOUT = Layout()


class Terms(NamedTuple):
    """What the simulator needs of a whole `Day`, as arrays for compiled code."""

    number: jax.Array  # [] seeds the day's draws
    categories: jax.Array  # [n]
    size: jax.Array  # []
    budgets: jax.Array  # [n]
    cpas: jax.Array  # [n]
    mean_value: jax.Array  # [2] that sets the unit of quality: in conversions, and in money
    counts: jax.Array  # [ticks]
    expected_p_value: jax.Array  # [] 0 if there is none
    sparsity: Sparsity | None = None
    bid_levels: jax.Array | None = None  # [n] of a log
    most_slots: jax.Array | None = None  # [] where they vary
    log_weights: tuple = (None, None)  # as in `Outline`
    stops: jax.Array | None = None  # [n] the spend at which each stops, if not at its budget

    @property
    def spendable(self) -> jax.Array:
        return self.budgets if self.stops is None else self.stops


class Summary(NamedTuple):
    """A whole tick's totals by advertiser, each `[n]`."""

    present: Any  # impressions that it is a candidate for
    p_values: Any
    quality: Any  # a log's own, or None


class Chunk(NamedTuple):
    panels: list[Panel]
    tick: Any  # []
    part: Any  # [] index within the tick
    chunks: Any  # [] in the tick; 0 in the unused end of a block
    summary: Any  # [] index of the tick's in the block, if this is its first chunk
    sampled_from: Any = 0  # [] the chunk with which a sample of the tick starts


class Block(NamedTuple):
    """Both fields have a leading axis."""

    chunks: Chunk
    summaries: Summary


@dataclasses.dataclass(frozen=True)
class Packed:
    """A day ready for the day loop. It can be replayed if it came from `pack`."""

    day: Day
    terms: Terms
    blocks: Iterable[Block]
    layout: Layout = DEFAULT_LAYOUT
    #: The draws that `drawn.blocks_for` keeps.
    drawn: Memo[list] = dataclasses.field(
        default_factory=Memo, init=False, repr=False, compare=False
    )

    @property
    def lists_candidates(self) -> bool:
        return self.layout.lists(self.day) is not None

    @once
    def is_whole(self) -> bool:
        """Whether it is dense and one block, so that one compiled call can play and replay it."""
        return not self.lists_candidates and _geometry(self.day, self.layout).is_whole

    @once
    def terms_on_device(self) -> Terms:
        return pytrees.on_device(self.terms)

    @once
    def yesterday(self) -> "Packed | None":
        """If the day has one, with the same advertisers."""
        before = self.day.yesterday() if self.day.yesterday else None
        is_known = before is not None and before.advertisers.names == self.day.advertisers.names
        return pack(before, self.layout) if before and is_known else None

    @once
    def dense(self) -> "Packed":
        """The same day with a row for every advertiser."""
        layout = dataclasses.replace(self.layout, dense=True)
        return dataclasses.replace(pack(self.day, layout), terms=self.terms)


def _power_of_two(limit: float) -> int:
    return 2 ** int(np.log2(max(limit, _NARROWEST)))


def piece_length(entries: int) -> int:
    """How many dense chunks of that many entries are handled at once."""
    return int(np.clip(_DENSE_BLOCK_ENTRIES // entries, 1, _DENSE_BLOCK_CHUNKS))


class _Geometry(NamedTuple):
    shapes: list[Shape]  # of a chunk's panels
    chunks: int  # that a block has room for
    summaries: int  # likewise
    is_whole: bool = False  # one block holds the day


def _geometry(day: Day, layout: Layout) -> _Geometry:
    """The default width is under the mean tick, so that padding is small."""
    advertisers, room = len(day.advertisers.names), _CPU if tuning.on_cpu() else _ACCELERATOR
    if (lists := layout.lists(day)) is None:
        limit = min(day.counts.mean(), room.entries / advertisers, room.dense_width)
        width = layout.width or _power_of_two(limit)
        shapes, ticks = [Shape(advertisers, width)], len(day.counts)
        # A bound and not the count, so that days of about one size have one shape.
        whole = max(2 * _power_of_two(day.counts.sum() // width + ticks - 1), _DENSE_BLOCK_CHUNKS)
        fits = day.is_small and whole * advertisers * width <= _WHOLE_ENTRIES
        if fits and jax.device_count() == 1:
            return _Geometry(shapes, whole, ticks, is_whole=True)
        chunks = piece_length(advertisers * width)
        return _Geometry(shapes, chunks, chunks)
    limit = min(day.counts.mean(), room.entries / lists.mean_length, room.list_width)
    width = layout.width or _power_of_two(limit)
    if width > _WIDEST_CANDIDATES:
        raise InputError(f"with candidate lists, chunk is at most {_WIDEST_CANDIDATES}")
    shapes = choose_shapes(lists.lengths, width, layout.mesh.size if layout.mesh else 1)
    chunks = int(np.clip(_BLOCK_ENTRIES // sum(rows * width for rows, width in shapes), 8, 256))
    return _Geometry(shapes, chunks, int(np.clip(_SUMMARY_ENTRIES // advertisers, 1, chunks)))


def _dense_summary(tick: Tick) -> Summary:
    p_values = tick.p_values.sum(axis=0, dtype=np.float64)
    present = np.full(p_values.shape, len(tick.p_values))
    if np.isnan(p_values).any():
        p_values = np.nansum(tick.p_values, axis=0, dtype=np.float64)
        present = (~np.isnan(tick.p_values)).sum(axis=0)
    quality = None if tick.quality is None else np.nansum(tick.quality, 0, np.float64)
    return Summary(present, p_values, quality)


def _candidate_summary(tick: Requests, advertisers: int) -> Summary:
    totals = np.zeros((3, advertisers))
    step = max(_BLOCK_ENTRIES, 4 * advertisers)  # `bincount` widens its arguments.
    for start in range(0, len(tick.advertisers), step):
        rows = slice(start, start + step)
        who = tick.advertisers[rows].astype(np.intp)
        totals[0] += np.bincount(who, minlength=advertisers)
        for total, amounts in zip(totals[1:], (tick.p_values, tick.quality), strict=True):
            if amounts is not None:
                total += np.bincount(who, amounts[rows], advertisers)
    return Summary(totals[0], totals[1], None if tick.quality is None else totals[2])


def _sampled_from(day: Day, cut: DenseCut | CandidateCut, tick: int, turn: int) -> int:
    """The chunk of an impression picked evenly, since a log's order may mean something.

    Steps of the golden ratio spread the picks of a run's days over the whole tick.
    """
    if day.in_random_order:
        return tick % max(cut.chunks - 1, 1)  # Any full chunk will do.
    share = (turn * (5**0.5 - 1) / 2 + tick * 2**0.5) % 1
    return int(cut.bounds[1:-1].searchsorted(share * cut.bounds[-1], "right"))


def _blocks(day: Day, layout: Layout, turn: int) -> Iterator[Block]:
    """On the host."""
    shapes, most_chunks, most_summaries, _ = _geometry(day, layout)
    advertisers = len(day.advertisers.names)
    cuts: Iterator[tuple[DenseCut | CandidateCut, Summary]]
    if (lists := layout.lists(day)) is None:
        cuts = ((DenseCut(tick, shapes), _dense_summary(tick)) for tick in day.ticks())
    else:
        cuts = (
            (CandidateCut(tick, shapes), _candidate_summary(tick, advertisers))
            for tick in lists.requests()
        )

    def blank(tick: Tick | Requests, summary: Summary) -> Block:
        places = (np.zeros(most_chunks, np.int32) for _ in range(5))
        room = jax.tree.map(lambda _: np.zeros((most_summaries, advertisers), np.float32), summary)
        return Block(Chunk(blank_panels(tick, shapes, most_chunks), *places), room)

    block, filled, opened, number = None, 0, 0, -1
    for cut, summary in cuts:
        number += 1
        done, sampled_from = 0, _sampled_from(day, cut, number, turn)
        while done < cut.chunks:
            if block is None or filled == most_chunks or (not done and opened == most_summaries):
                if block is not None:
                    yield block
                block, filled, opened = blank(cut.tick, summary), 0, 0
            if not done:
                block.chunks.summary[filled] = opened
                for field, totals in zip(block.summaries, summary, strict=True):
                    if field is not None:
                        field[opened] = totals
                opened += 1
            parts = range(done, min(cut.chunks, done + most_chunks - filled))
            cut.write(block.chunks.panels, parts, filled)
            for field, fact in zip(block.chunks[1:4], (number, parts, cut.chunks), strict=True):
                field[filled : filled + len(parts)] = fact
            block.chunks.sampled_from[filled : filled + len(parts)] = sampled_from
            done, filled = parts.stop, filled + len(parts)
    if block is not None:
        yield block


def _to_devices(mesh: Mesh | None, block: Block) -> Block:
    """Hands a block over; with a mesh, each device gets a slice of every panel's impressions."""
    if mesh is None:
        # Left on the host where several processes run, so that each can feed its own devices.
        return block if jax.process_count() > 1 else jax.device_put(block)
    return jax.tree.map(lambda x: on_mesh(x, mesh, 2 if x.ndim == 3 else None), block)


def terms_of(day: Day) -> Terms:
    """The terms of a day, without making any generated traffic."""
    who, lists = day.advertisers, day.candidates
    mean_value = [day.quality_scale * (x * day.mean_p_values).mean() for x in (1, who.cpas)]
    fields = (day.size, who.budgets, who.cpas, mean_value, day.counts, day.expected_p_value or 0)
    integers = (np.uint32(zlib.crc32(day.name.encode())), who.categories.astype(np.int32))
    sparsity = lists and Sparsity(
        np.asarray(lists.mean_length / lists.advertisers, np.float32), len(lists.lengths) - 1
    )
    floats = (np.asarray(x, np.float32) for x in fields)
    levels = day.bid_levels and day.bid_levels().astype(np.float32)
    outline = jax.tree.map(np.float32, (day.outline.most_slots, day.outline.log_weights))
    return Terms._make([*map(np.asarray, integers), *floats, sparsity, levels, *outline, None])


def stream(day: Day, layout: Layout = DEFAULT_LAYOUT, turn: int = 0) -> Packed:
    """Packs a day for one pass, making each block in a thread while the last one clears.

    `turn` is its place among a run's training days.
    """
    blocks = (_to_devices(layout.mesh, block) for block in _blocks(day, layout, turn))
    return Packed(day, terms_of(day), ahead(blocks), layout)


def pack(day: Day, layout: Layout = DEFAULT_LAYOUT, turn: int = 0) -> Packed:
    """Packs a whole day, to be replayed under several methods. A large one goes to disk."""
    blocks = Spool(_blocks(day, layout, turn), functools.partial(_to_devices, layout.mesh))
    return Packed(day, terms_of(day), blocks, layout)
