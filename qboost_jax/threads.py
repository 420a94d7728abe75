"""Keeps a second core busy: one small day's operations are too short for XLA to split."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")


def in_pairs(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, two at a time. The first runs alone, so that it compiles once."""
    first = [function(item) for item in items[:1]]
    # Sharded programs must start their collectives in one order on every device.
    pool = ThreadPoolExecutor(2 if jax.device_count() == 1 else 1)
    try:
        return [*first, *pool.map(function, items[1:])]
    finally:
        pool.shutdown(cancel_futures=True)
