"""Draws a small day's quality matches and value noise once, for all its replays.

A day that comes without them draws the same ones as it is played, in `quality` and `estimates`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.market import estimates, quality
from qboost_jax.market.blocks import Block, Chunk, Packed, Terms
from qboost_jax.market.rules import Market
from qboost_jax.support import pytrees
from qboost_jax.support.spool import Spool
from qboost_jax.support.tuning import SMALL_STEPS, tuned_jit

_MOST_KEPT = 8  # Sets of draws. Each takes as much memory as the day itself.


@tuned_jit(SMALL_STEPS, static_argnames="draw")
def _of_block(draw: Callable, given: tuple, terms: Terms, chunks: Chunk) -> list[jax.Array]:
    def one_chunk(k: jax.Array, drawn: list[jax.Array]) -> list[jax.Array]:
        chunk = pytrees.take(chunks, k)
        own = [draw(*given, terms, quality.place_of(chunk, panel)) for panel in chunk.panels]
        return pytrees.put(drawn, k, own)

    blank = [jnp.zeros_like(panel.p_values) for panel in chunks.panels]
    return jax.lax.fori_loop(0, (chunks.chunks > 0).sum(), one_chunk, blank)


def _kept(day: Packed, draw: Callable, *settings: jax.Array) -> list[list[jax.Array]] | None:
    """By block and panel; None if the cells of a stack differ in the settings, or without room."""
    each = [np.asarray(setting).ravel() for setting in settings]
    key = (draw, *(values[0] for values in each))
    is_full = key not in day.drawn.known and len(day.drawn.known) >= _MOST_KEPT
    if is_full or any((values != values[0]).any() for values in each):
        return None
    terms = day.terms_on_device
    return day.drawn.get(
        key, lambda: [_of_block(draw, key[1:], terms, x.chunks) for x in day.blocks]
    )


def blocks_for(market: Market, day: Packed) -> Iterable[Block]:
    """The day's blocks, with the draws that can be kept."""
    if not (isinstance(day.blocks, Spool) and day.day.is_small and jax.device_count() == 1):
        return day.blocks
    kept: dict[str, Any] = {}
    if day.blocks[0].chunks.panels[0].quality is None:
        kept["match"] = _kept(day, quality.match, market.seed)
    if market.value_noise is not None:
        kept["noise"] = _kept(day, estimates.noise, market.seed, market.value_noise)

    def with_draws(number: int, block: Block) -> Block:
        panels = [
            panel._replace(**{name: x[number][k] for name, x in kept.items() if x})
            for k, panel in enumerate(block.chunks.panels)
        ]
        return block._replace(chunks=block.chunks._replace(panels=panels))

    return [with_draws(*numbered) for numbered in enumerate(day.blocks)]
