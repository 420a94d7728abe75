"""Draws a small day's quality matches and value noise once, for all its replays.

A larger day draws the same ones as it is played, in `quality` and `estimates`.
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
from qboost_jax.support.tuning import ONE_THREAD, tuned_jit

_MOST_KEPT = 8  # Sets of draws. Each takes as much memory as the day itself.


@tuned_jit(ONE_THREAD, static_argnames="draw")
def _of_block(draw: Callable, given: tuple, terms: Terms, chunks: Chunk) -> list[jax.Array]:
    def one_chunk(k: jax.Array, drawn: list[jax.Array]) -> list[jax.Array]:
        chunk = pytrees.take(chunks, k)
        own = [draw(*given, terms, quality.place_of(chunk, panel)) for panel in chunk.panels]
        return pytrees.put(drawn, k, own)

    blank = [jnp.zeros_like(panel.p_values) for panel in chunks.panels]
    return jax.lax.fori_loop(0, (chunks.chunks > 0).sum(), one_chunk, blank)


def _draws(day: Packed, blocks: list[Block], draw: Callable, *settings: jax.Array) -> list | None:
    """By block and panel; None if the cells of a stack differ in the settings."""
    each = [np.asarray(setting).ravel() for setting in settings]
    if any((values != values[0]).any() for values in each):
        return None
    key = (draw, *(values[0] for values in each))

    def drawn() -> list[list[jax.Array]]:
        return [_of_block(draw, key[1:], day.terms_on_device, block.chunks) for block in blocks]

    has_room = key in day.drawn.known or len(day.drawn.known) < _MOST_KEPT
    return day.drawn.get(key, drawn) if has_room else drawn()


def blocks_for(market: Market, day: Packed) -> Iterable[Block]:
    """The day's blocks, with their draws if it is small."""
    if not (day.day.is_small and jax.device_count() == 1):
        return day.blocks
    blocks, kept = list(day.blocks), dict[str, Any]()
    if blocks[0].chunks.panels[0].quality is None:
        kept["match"] = _draws(day, blocks, quality.match, market.seed)
    if market.value_noise is not None:
        kept["noise"] = _draws(day, blocks, estimates.noise, market.seed, market.value_noise)

    def with_draws(number: int, block: Block) -> Block:
        panels = [
            panel._replace(**{name: x[number][k] for name, x in kept.items() if x})
            for k, panel in enumerate(block.chunks.panels)
        ]
        return block._replace(chunks=block.chunks._replace(panels=panels))

    return [with_draws(*numbered) for numbered in enumerate(blocks)]
