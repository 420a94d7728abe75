"""Keeps a second core busy: a day's operations are too short for XLA to split."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")

#: Compiler options for a loop of small look-ups into long arrays. XLA's CPU backend goes by the
#: arrays' length, and would share each step among threads, which takes longer than the step.
SMALL_STEPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter"}


def in_pairs(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, two at a time. The first runs alone, so that it compiles once."""
    first = [function(item) for item in items[:1]]
    # Sharded programs must start their collectives in one order on every device.
    pool = ThreadPoolExecutor(2 if jax.device_count() == 1 else 1)
    try:
        return [*first, *pool.map(function, items[1:])]
    finally:
        pool.shutdown(cancel_futures=True)


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Yields `items`, computing the next one in a thread meanwhile."""
    iterator = iter(items)
    with ThreadPoolExecutor(max_workers=1) as pool:
        upcoming = pool.submit(lambda: [next(iterator)])
        while not isinstance(upcoming.exception(), StopIteration):
            (item,) = upcoming.result()
            upcoming = pool.submit(lambda: [next(iterator)])
            yield item
