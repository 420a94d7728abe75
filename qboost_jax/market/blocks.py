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

from qboost_jax.market.traffic import Day, Tick

T = TypeVar("T")

BLOCK_CHUNKS = 64
_CHUNK_ENTRIES = 16_384  # A chunk's hidden activations then fit a core's L2 cache.


class Terms(NamedTuple):
    """The part of a `Day` that is known before it starts, as arrays for compiled code."""

    number: jax.Array  # [] seeds the day's draws
    size: jax.Array  # []
    budgets: jax.Array  # [n]
    cpas: jax.Array  # [n]
    categories: jax.Array  # [n]
    mean_p_values: jax.Array  # [n]
    counts: jax.Array  # [ticks]


class Chunk(NamedTuple):
    """Impressions of one tick, and that tick's summary. A block has a leading axis on each."""

    p_values: jax.Array  # [n, width] NaN for padding and for absent advertisers
    bids: jax.Array | None  # [n, width]
    quality: jax.Array | None  # [n, width]
    tick: jax.Array  # []
    index: jax.Array  # [] within the tick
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
    return 2 ** int(np.log2(max(limit, 32)))


def _summary(tick: Tick) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    p_values = tick.p_values.sum(axis=0, dtype=np.float64)
    present = np.full(p_values.shape, len(tick.p_values))
    if np.isnan(p_values).any():
        p_values = np.nansum(tick.p_values, axis=0, dtype=np.float64)
        present = (~np.isnan(tick.p_values)).sum(axis=0)
    if tick.quality is None:
        return present, p_values, np.zeros_like(p_values)
    return present, p_values, np.nansum(tick.quality, axis=0, dtype=np.float64)


def _empty_block(tick: Tick, width: int) -> list[np.ndarray | None]:
    shape = (BLOCK_CHUNKS, tick.p_values.shape[1], width)
    arrays = [None if x is None else np.full(shape, np.nan, np.float32) for x in tick]
    positions = [np.zeros(BLOCK_CHUNKS, np.int32) for _ in range(3)]
    return [*arrays, *positions, *(np.zeros(shape[:2], np.float32) for _ in range(3))]


def _blocks(day: Day, width: int, sharding: jax.sharding.Mesh | None) -> Iterator[Chunk]:
    fields: list[np.ndarray | None] = []
    filled = 0
    for number, tick in enumerate(day.ticks()):
        chunks = max(-(-len(tick.p_values) // width), 1)
        summary = _summary(tick)
        for index in range(chunks):
            if not filled:
                fields = _empty_block(tick, width)
            parts = [x if x is None else x[index * width : (index + 1) * width].T for x in tick]
            for field, part in zip(fields, (*parts, number, index, chunks, *summary), strict=True):
                if field is not None and field.ndim == 3:
                    field[filled, :, : part.shape[1]] = part
                elif field is not None:
                    field[filled] = part
            filled = (filled + 1) % BLOCK_CHUNKS
            if not filled:
                yield _to_devices(fields, sharding)
    if filled:
        yield _to_devices(fields, sharding)


def _to_devices(fields: list[np.ndarray | None], mesh: jax.sharding.Mesh | None) -> Chunk:
    """Copies a block over; with a mesh, each device gets a slice of every chunk's impressions."""
    if mesh is None:
        return Chunk(*jax.device_put(fields))

    def shard(array: np.ndarray) -> jax.Array:
        axes = (None, None, mesh.axis_names[0]) if array.ndim == 3 else ()
        sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, lambda where: array[where])

    return Chunk(*jax.tree.map(shard, fields))


def _terms(day: Day) -> Terms:
    advertisers = day.advertisers
    reals = (day.size, advertisers.budgets, advertisers.cpas)
    return Terms(
        *jax.tree.map(
            np.asarray,
            (
                np.uint32(zlib.crc32(day.name.encode())),
                *(np.asarray(x, np.float32) for x in reals),
                advertisers.categories.astype(np.int32),
                day.mean_p_values.astype(np.float32),
                day.counts.astype(np.float32),
            ),
        )
    )


def stream(day: Day, width: int | None = None, mesh: jax.sharding.Mesh | None = None) -> Packed:
    """Packs a day for one pass, making each block in a thread while the last one clears."""
    return Packed(day, _terms(day), ahead(_blocks(day, width or chunk_width(day), mesh)))


def pack(day: Day, width: int | None = None, mesh: jax.sharding.Mesh | None = None) -> Packed:
    """Packs a whole day, to be replayed under several methods."""
    return Packed(day, _terms(day), list(_blocks(day, width or chunk_width(day), mesh)))


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Yields `items`, computing the next one in a thread meanwhile."""
    iterator = iter(items)
    with ThreadPoolExecutor(max_workers=1) as pool:
        upcoming = pool.submit(lambda: [next(iterator)])
        while not isinstance(upcoming.exception(), StopIteration):
            (item,) = upcoming.result()
            upcoming = pool.submit(lambda: [next(iterator)])
            yield item
