"""The optimum of a day, on the qualities that a run saw."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.allocation import Optimum, Slab, Won, winners, won_in
from qboost_jax.auction.optimum import solve, widened
from qboost_jax.market import drawn
from qboost_jax.market.blocks import Block, Chunk, Packed, Terms, piece_length
from qboost_jax.market.cells import to_host
from qboost_jax.market.panels import Panel
from qboost_jax.market.quality import goods_in
from qboost_jax.market.rules import Market, slots_in
from qboost_jax.support import pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.spool import Spool


class Hindsight(NamedTuple):
    optimum: Optimum
    by_tick: np.ndarray  # [ticks] welfare so far of the optimal allocation; ends at `upper`


def _slab(market: Market, terms: Terms, scores: jax.Array, chunk: Chunk, panel: Panel) -> Slab:
    worth = goods_in(market, terms, chunk, panel, scores[chunk.tick])
    return Slab(worth.values, worth.quality, slots=slots_in(panel.rules))


@in_float32
@jax.jit
def _slabs(market: Market, terms: Terms, scores: jax.Array, chunks: Chunk) -> list[Slab]:
    """One for each panel of a block."""
    slab = functools.partial(_slab, market, terms, scores)
    return jax.lax.map(lambda chunk: [slab(chunk, panel) for panel in chunk.panels], chunks)


@in_float32
@jax.jit
def _won_without_budgets(market: Market, terms: Terms, scores: jax.Array, chunks: Chunk) -> Won:
    """Of a dense block."""

    def one_chunk(chunk: Chunk) -> Won:
        slab = _slab(market, terms, scores, chunk, *chunk.panels)
        return won_in(slab, jnp.ones_like(terms.cpas), market.auction)

    return jax.lax.map(one_chunk, chunks)


def _pieces(day: Packed, blocks: Iterable[Block]) -> Iterator[Chunk]:
    """The blocks' chunks. A whole day's are cut, so that little of its padding is worked on."""
    for chunks, _ in blocks:
        if not day.is_whole:
            yield chunks
            continue
        chunks = to_host(chunks)
        length = piece_length(chunks.panels[0].p_values[0].size)
        for start in range(0, np.count_nonzero(chunks.chunks), length):
            yield pytrees.take(chunks, slice(start, start + length))


def _by_tick(sales: Iterable[tuple[Won, Tree]], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Values `[ticks, advertisers]` and quality `[ticks, 1]`, given each slab's chunks' ticks."""
    values, quality = np.zeros(shape), np.zeros((shape[0], 1))
    for won, tick in map(to_host, sales):
        np.add.at(values, (tick[:, None, None], won.advertisers), won.values.astype(np.float64))
        np.add.at(quality[:, 0], tick, won.quality.sum(axis=(1, 2), dtype=np.float64))
    return values, quality


def welfare_by_tick(values: np.ndarray, quality: np.ndarray, budgets: np.ndarray) -> np.ndarray:
    """Liquid welfare up to each tick, from `[ticks, advertisers]` amounts won."""
    return np.minimum(values.cumsum(axis=0), budgets).sum(axis=1) + quality.sum(axis=1).cumsum()


def hindsight(
    market: Market, day: Packed, scores: np.ndarray, near: np.ndarray | None = None
) -> Hindsight:
    """Solves a replayable day, given the `[ticks, advertisers]` quality scores of a run.

    `near` are the multipliers of the same day with other scores.
    """
    # Without bidders and errors, one compilation serves them all.
    unread = dict.fromkeys(("bidder", "declared", "value_noise", "value_bias"))
    exact = market.replace(**unread, stale_forecast=False)
    given = exact, day.terms_on_device, pytrees.on_device(scores)
    blocks, budgets = drawn.blocks_for(exact, day), market.budgets_of(day.day)

    def result(optimum: Optimum, values: np.ndarray, quality: np.ndarray) -> Hindsight:
        by_tick = welfare_by_tick(values, quality, budgets)
        return Hindsight(optimum, by_tick * (optimum.upper / by_tick[-1] if by_tick[-1] else 0))

    if not (market.money_units or day.lists_candidates):
        # Conversions seldom reach a budget in money, and then one pass finds the optimum.
        free = ((_won_without_budgets(*given, x), x.tick) for x in _pieces(day, blocks))
        values, quality = _by_tick(free, scores.shape)
        if (values.sum(axis=0) <= budgets).all():
            best = values.sum() + quality.sum()
            return result(widened(best, best, np.ones(len(budgets))), values, quality)
    ticks: list[np.ndarray] = []  # Of each slab's chunks.

    def made() -> Iterator[Slab]:
        for chunks in _pieces(day, blocks):
            for slab, panel in zip(_slabs(*given, chunks), chunks.panels, strict=True):
                ticks.append(np.asarray(chunks.tick))
                slab = slab._replace(advertisers=panel.advertisers)
                # Each process then solves the whole day, and none waits for another.
                yield to_host(slab) if day.lists_candidates and day.layout.mesh else slab

    is_sharded = day.layout.mesh is not None and not day.lists_candidates
    slabs = list(made()) if is_sharded else Spool(made())
    optimum = solve(slabs, budgets, market.auction, near=near)
    multipliers = optimum.multipliers.astype(np.float32)
    won = (winners(slab, multipliers, market.auction) for slab in slabs)
    return result(optimum, *_by_tick(zip(won, ticks, strict=True), scores.shape))
