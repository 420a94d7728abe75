"""Draws a small day's quality matches once, for all the methods and cells that play it."""

from collections.abc import Iterable

import jax
import numpy as np

from qboost_jax.market import quality
from qboost_jax.market.blocks import Block, Packed
from qboost_jax.market.rules import Market
from qboost_jax.support.spool import Spool

_MOST_SEEDS = 5  # Each takes as much memory as the day itself.


def _with_match(seed: int, day: Packed, block: Block) -> Block:
    (panel,) = block.chunks.panels
    if panel.quality is not None:
        return block
    match = quality.matches(np.uint32(seed), day.terms_on_device, block.chunks)
    return block._replace(chunks=block.chunks._replace(panels=[panel._replace(match=match)]))


def blocks_for(market: Market, day: Packed) -> Iterable[Block]:
    """The day's blocks. Those that come without matches draw the same ones as they are played."""
    replayable = isinstance(day.blocks, Spool) and not day.lists_candidates
    if not replayable or not day.day.is_small or jax.device_count() > 1:
        return day.blocks
    seed, *others = set(np.asarray(market.seed).ravel().tolist())
    if others or (seed not in day.drawn.known and len(day.drawn.known) >= _MOST_SEEDS):
        return day.blocks
    return day.drawn.get(seed, lambda: [_with_match(seed, day, block) for block in day.blocks])
