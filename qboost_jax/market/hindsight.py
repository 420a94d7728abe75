"""The optimum of a day, on the qualities that a run saw."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from qboost_jax import pytrees
from qboost_jax.auction.allocation import Optimum, Slab, winners
from qboost_jax.auction.candidates import ids_of, of_rows
from qboost_jax.auction.optimum import solve
from qboost_jax.market import drawn
from qboost_jax.market.blocks import Chunk, Packed, Terms
from qboost_jax.market.cells import to_host
from qboost_jax.market.panels import Panel
from qboost_jax.market.quality import goods, place_of
from qboost_jax.market.rules import Market
from qboost_jax.spool import Spool


class Hindsight(NamedTuple):
    optimum: Optimum
    by_tick: np.ndarray  # [ticks] welfare so far of the optimal allocation; ends at `upper`


@jax.jit
def _slabs(market: Market, terms: Terms, chunks: Chunk, scores: jax.Array) -> list[Slab]:
    """One for each panel of a block."""

    def one_panel(chunk: Chunk, panel: Panel) -> Slab:
        own_scores = scores[chunk.tick, ids_of(panel.advertisers, len(panel.p_values))]
        own = of_rows(terms.cpas, panel.advertisers), own_scores
        if panel.advertisers is not None:
            own = pytrees.in_memory(own, chunk.tick >= 0)
        worth = goods(market, terms, place_of(chunk, panel), panel, *own)
        return Slab(worth.values, worth.quality)

    return jax.lax.map(lambda chunk: [one_panel(chunk, panel) for panel in chunk.panels], chunks)


def welfare_by_tick(values: np.ndarray, quality: np.ndarray, budgets: np.ndarray) -> np.ndarray:
    """Liquid welfare up to each tick, from `[ticks, advertisers]` amounts won."""
    return np.minimum(values.cumsum(axis=0), budgets).sum(axis=1) + quality.sum(axis=1).cumsum()


def hindsight(
    market: Market, day: Packed, scores: np.ndarray, near: np.ndarray | None = None
) -> Hindsight:
    """Solves a replayable day, given the `[ticks, advertisers]` quality scores of a run.

    `near` are the multipliers of the same day with other scores.
    """
    without_bidders = market.replace(bidder=None)  # One compilation then serves all bidders.
    terms, on_device = day.terms_on_device, pytrees.on_device(scores)
    ticks: list[np.ndarray] = []  # Of each slab's chunks.

    def made() -> Iterator[Slab]:
        for block in drawn.blocks_for(market, day):
            chunks = block.chunks
            slabs = _slabs(without_bidders, terms, chunks, on_device)
            for slab, panel in zip(slabs, chunks.panels, strict=True):
                ticks.append(np.asarray(chunks.tick))
                slab = slab._replace(advertisers=panel.advertisers)
                # Each process then solves the whole day, and none waits for another.
                yield to_host(slab) if day.lists_candidates and day.layout.mesh else slab

    is_sharded = day.layout.mesh is not None and not day.lists_candidates
    slabs = list(made()) if is_sharded else Spool(made())
    budgets = market.budgets_of(day.day)
    optimum = solve(slabs, budgets, market.auction, near=near)
    multipliers = optimum.multipliers.astype(np.float32)
    values, quality = np.zeros(scores.shape), np.zeros((len(scores), 1))
    for slab, tick in zip(slabs, ticks, strict=True):
        won = to_host(winners(slab, multipliers, market.auction))
        np.add.at(values, (tick[:, None, None], won.advertisers), won.values.astype(np.float64))
        np.add.at(quality[:, 0], tick, won.quality.sum(axis=(1, 2), dtype=np.float64))
    by_tick = welfare_by_tick(values, quality, budgets)
    return Hindsight(optimum, by_tick * (optimum.upper / by_tick[-1] if by_tick[-1] else 0))
