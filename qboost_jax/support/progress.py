"""Progress bars, which show while the package's logger is at INFO, and a patient Ctrl-C."""

import contextlib
import functools
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator

from rich import progress as rich_progress
from rich.console import Console

_log = logging.getLogger(__name__)

_PLAIN_PROGRESS_SECONDS = 10


class _Bars:
    """The terminal's one live display, which holds a bar for each task that is running."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextlib.contextmanager
    def bar(self, task: str, total: int, done: int) -> Iterator[Callable[..., None]]:
        with self._lock:
            if not self._users:
                self._display = rich_progress.Progress(
                    "{task.description}",
                    rich_progress.BarColumn(),
                    rich_progress.MofNCompleteColumn(),
                    rich_progress.TimeRemainingColumn(elapsed_when_finished=True),
                    "{task.fields[note]}",
                    console=Console(stderr=True),
                    redirect_stdout=False,
                )
                self._display.start()
            self._users += 1
        try:
            row = self._display.add_task(task, total=total, completed=done, note="")
            yield functools.partial(self._display.update, row)
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._display.stop()


_BARS = _Bars()


@contextlib.contextmanager
def progress(task: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Gives `advance(steps=1, note="")`: a bar on a terminal, and an occasional line elsewhere."""
    started = shown = time.perf_counter()
    lock = threading.Lock()
    on_terminal = _log.isEnabledFor(logging.INFO) and Console(stderr=True).is_terminal

    def advance(steps: int = 1, note: str = "") -> None:
        nonlocal done, shown
        with lock:
            done, now = done + steps, time.perf_counter()
            if update is not None:
                update(completed=done, note=note)
            elif steps and (done == total or now - shown > _PLAIN_PROGRESS_SECONDS):
                shown = now
                _log.info(f"{task}: {done}/{total} in {now - started:.1f} s {note}".rstrip())

    with _BARS.bar(task, total, done) if on_terminal else contextlib.nullcontext() as update:
        yield advance


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turns a first Ctrl-C or SIGTERM into an event, so that a loop can save before it stops."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def handle(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
