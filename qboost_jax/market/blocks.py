"""Cuts a day's ticks into arrays of one fixed shape, so that nothing recompiles.

A *chunk* is up to `width` impressions of one tick, advertiser-major. A *block* is
`BLOCK_CHUNKS` consecutive chunks, and is what one compiled call consumes.
"""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from qboost_jax.errors import InputError
from qboost_jax.market.cells import on_mesh
from qboost_jax.market.traffic import Day, Tick

T = TypeVar("T")

BLOCK_CHUNKS = 64
_NARROWEST, _WIDEST = 32, 65_536
_CHUNK_ENTRIES = 16_384  # A chunk's hidden activations then fit a core's L2 cache.


@dataclasses.dataclass(frozen=True)
class Layout:
    """How impressions are laid out for the hardware.

    Attributes:
      width: impressions in a chunk, a power of two; by default sized for a CPU's cache.
      mesh: devices to split each chunk over.
    """

    width: int | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        width = _NARROWEST if self.width is None else self.width
        if not 1 <= width <= _WIDEST or width & (width - 1):
            raise InputError(f"chunk must be a power of two up to {_WIDEST}, got {width}")
        if self.mesh is not None and width % self.mesh.size:
            raise InputError(f"chunks of {width} cannot be split over {self.mesh.size} devices")


DEFAULT_LAYOUT = Layout()


class Terms(NamedTuple):
    """The part of a `Day` that is known before it starts, as arrays for compiled code."""

    number: jax.Array  # [] seeds the day's draws
    categories: jax.Array  # [n]
    size: jax.Array  # []
    budgets: jax.Array  # [n]
    cpas: jax.Array  # [n]
    mean_value: jax.Array  # [2] over the day: in conversions, and in money
    counts: jax.Array  # [ticks]


class Chunk(NamedTuple):
    """Impressions of one tick, and that tick's summary. A block has a leading axis on each."""

    p_values: jax.Array  # [n, width] NaN for padding and for absent advertisers
    bids: jax.Array | None  # [n, width]
    quality: jax.Array | None  # [n, width]
    tick: jax.Array  # []
    part: jax.Array  # [] index within the tick
    chunks: jax.Array  # [] in the tick; 0 in the unused end of a block
    tick_present: jax.Array  # [n] impressions of the tick that each advertiser is present in
    tick_p_values: jax.Array  # [n] summed over the tick
    tick_quality: jax.Array  # [n] a log's own quality, summed over the tick


@dataclasses.dataclass(frozen=True)
class Packed:
    """A day ready for the day loop. `blocks` is a list if the day can be replayed."""

    day: Day
    terms: Terms
    blocks: Iterable[Chunk]


def chunk_width(day: Day) -> int:
    """A power of two: under the mean tick, so padding is small, and within the cache."""
    limit = min(day.counts.mean(), _CHUNK_ENTRIES / len(day.advertisers.names), 1024)
    return 2 ** int(np.log2(max(limit, _NARROWEST)))


def _summary(tick: Tick) -> list[np.ndarray]:
    p_values = tick.p_values.sum(axis=0, dtype=np.float64)
    present = np.full(p_values.shape, len(tick.p_values))
    if np.isnan(p_values).any():
        p_values = np.nansum(tick.p_values, axis=0, dtype=np.float64)
        present = (~np.isnan(tick.p_values)).sum(axis=0)
    quality = 0 * p_values if tick.quality is None else np.nansum(tick.quality, 0, np.float64)
    return [present, p_values, np.asarray(quality)]


def _empty_block(tick: Tick, width: int) -> list[np.ndarray | None]:
    """The fields of a `Chunk`, in order."""
    shape = (BLOCK_CHUNKS, tick.p_values.shape[1], width)
    arrays = [None if x is None else np.full(shape, np.nan, np.float32) for x in tick]
    positions = [np.zeros(BLOCK_CHUNKS, np.int32) for _ in range(3)]
    return [*arrays, *positions, *(np.zeros(shape[:2], np.float32) for _ in range(3))]


def _blocks(day: Day, layout: Layout) -> Iterator[Chunk]:
    width = layout.width or chunk_width(day)
    fields: list[np.ndarray | None] = []
    filled = 0
    for number, tick in enumerate(day.ticks()):
        chunks = max(-(-len(tick.p_values) // width), 1)
        summary = _summary(tick)
        for part in range(chunks):
            if not filled:
                fields = _empty_block(tick, width)
            for field, whole in zip(fields, tick, strict=False):
                if field is not None and whole is not None:
                    rows = whole[part * width : (part + 1) * width]
                    field[filled, :, : len(rows)] = rows.T
            for field, fact in zip(
                fields[len(tick) :], (number, part, chunks, *summary), strict=True
            ):
                assert field is not None
                field[filled] = fact
            filled = (filled + 1) % BLOCK_CHUNKS
            if not filled:
                yield _to_devices(fields, layout.mesh)
    if filled:
        yield _to_devices(fields, layout.mesh)


def _to_devices(fields: list[np.ndarray | None], mesh: Mesh | None) -> Chunk:
    """Hands a block over; with a mesh, each device gets a slice of every chunk's impressions."""
    if mesh is None:
        # Left on the host where several processes run, so that each can feed its own devices.
        return Chunk(*(fields if jax.process_count() > 1 else jax.device_put(fields)))
    return Chunk(*jax.tree.map(lambda x: on_mesh(x, mesh, 2 if x.ndim == 3 else None), fields))


def terms_of(day: Day) -> Terms:
    """The terms of a day, without making any of its traffic."""
    who = day.advertisers
    mean_value = (day.mean_p_values.mean(), (who.cpas * day.mean_p_values).mean())
    fields = (day.size, who.budgets, who.cpas, mean_value, day.counts)
    integers = (np.uint32(zlib.crc32(day.name.encode())), who.categories.astype(np.int32))
    return Terms._make([*map(np.asarray, integers), *(np.asarray(x, np.float32) for x in fields)])


def stream(day: Day, layout: Layout = DEFAULT_LAYOUT) -> Packed:
    """Packs a day for one pass, making each block in a thread while the last one clears."""
    return Packed(day, terms_of(day), ahead(_blocks(day, layout)))


def pack(day: Day, layout: Layout = DEFAULT_LAYOUT) -> Packed:
    """Packs a whole day, to be replayed under several methods."""
    return Packed(day, terms_of(day), list(_blocks(day, layout)))


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Yields `items`, computing the next one in a thread meanwhile."""
    iterator = iter(items)
    with ThreadPoolExecutor(max_workers=1) as pool:
        upcoming = pool.submit(lambda: [next(iterator)])
        while not isinstance(upcoming.exception(), StopIteration):
            (item,) = upcoming.result()
            upcoming = pool.submit(lambda: [next(iterator)])
            yield item
