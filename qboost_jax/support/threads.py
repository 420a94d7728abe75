"""Gives each core a whole task: a day's operations are too short for XLA to share out."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any, Generic, TypeVar

import jax

from qboost_jax.support import precision

T = TypeVar("T")
R = TypeVar("R")

_MOST_WORKERS = 8  # More would wait for the interpreter's lock.
#: JAX's `with` blocks hold in one thread only, so tasks enter them again.
_SETTINGS = (
    "disable_jit", "debug_nans", "debug_infs", "default_matmul_precision", "default_device",
    *precision.USUAL,
)  # fmt: skip
#: Of this task and of those that started it. Any of them, once set, ends it.
_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "stops", default=()
)


class Stopped(BaseException):
    """Ends a task whose result nobody waits for any more."""


def stop_if_asked() -> None:
    """Long tasks call this often, so that an error or Ctrl-C elsewhere need not wait for them."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise Stopped


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def workers() -> int:
    """One on several devices, where programs must start their collectives in one order."""
    return min(cores(), _MOST_WORKERS) if jax.device_count() == 1 else 1


@contextlib.contextmanager
def _pool(size: int) -> Iterator[Callable[..., Future]]:
    """Gives `submit`. Tasks that are unfinished on leaving are stopped."""
    stop, pool = threading.Event(), ThreadPoolExecutor(size)
    stops = (*_STOPS.get(), stop)
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def run(function: Callable[..., R], *arguments: object) -> R:
        _STOPS.set(stops)
        with precision.under(settings):
            return function(*arguments)

    try:
        yield lambda *task: pool.submit(run, *task)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def in_order(function: Callable[[T], R], items: Iterable[T], at_once: int) -> Iterator[R]:
    """`map`, with up to `at_once` calls running. `items` is read in the caller's thread."""
    if min(at_once, workers()) <= 1:
        yield from map(function, items)
        return
    at_once = min(at_once, workers())
    running: collections.deque[Future] = collections.deque()
    with _pool(at_once) as submit:
        for item in items:
            running.append(submit(function, item))
            if len(running) > at_once:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def side_by_side(
    function: Callable[[T], R], items: Iterable[T], at_once: int = _MOST_WORKERS
) -> list[R]:
    """`function` of each item. The first error ends the other calls."""
    items = list(items)
    at_once = min(at_once, workers(), len(items))
    if at_once <= 1:
        return list(map(function, items))
    with _pool(at_once) as submit:
        tasks = [submit(function, item) for item in items]
        for task in as_completed(tasks):
            task.result()
        return [task.result() for task in tasks]


@contextlib.contextmanager
def meanwhile(task: Callable[[], object]) -> Iterator[None]:
    """Runs `task` beside the block, or after it without a spare core. Its error comes last."""
    if workers() == 1:
        yield
        task()
        return
    with _pool(1) as submit:
        running = submit(task)
        yield
        running.result()


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Yields `items`, computing the next one in a thread meanwhile."""
    iterator = iter(items)
    with ThreadPoolExecutor(max_workers=1) as pool:
        upcoming = pool.submit(lambda: [next(iterator)])
        while not isinstance(upcoming.exception(), StopIteration):
            (item,) = upcoming.result()
            upcoming = pool.submit(lambda: [next(iterator)])
            yield item


class Memo(Generic[R]):
    """Results by key. A thread that asks for one in the making waits for it."""

    def __init__(self) -> None:
        self.known: dict[Hashable, R] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def lock(self, key: Hashable) -> threading.Lock:
        return self._locks.setdefault(key, threading.Lock())

    def get(self, key: Hashable, make: Callable[[], R]) -> R:
        with self.lock(key):
            if key not in self.known:
                self.known[key] = make()
            return self.known[key]

    def __reduce__(self) -> tuple:
        return Memo, ()  # Locks cannot be copied, so a copy starts empty.


class once(functools.cached_property[R]):
    """A cached property that is computed once even if threads ask together, in any Python."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:  # noqa: ANN401
        if instance is None:
            return self
        known, name = vars(instance), str(self.attrname)
        with known.setdefault("_locks", Memo()).lock(name):
            if name not in known:
                known[name] = self.func(instance)
            return known[name]
