"""Progress, which shows while the package's logger is at INFO, and a patient Ctrl-C."""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_log = logging.getLogger(__name__)

_LINE_SECONDS = 10


@contextlib.contextmanager
def progress(task: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Gives `advance(steps=1, note="")`: a bar on a terminal, and an occasional line elsewhere."""
    started = shown = time.perf_counter()
    lock, hidden = threading.Lock(), None if _log.isEnabledFor(logging.INFO) else True

    def advance(steps: int = 1, note: str = "") -> None:
        nonlocal done, shown
        with lock:
            done, now = done + steps, time.perf_counter()
            bar.set_postfix_str(note, refresh=False)
            bar.update(steps)
            if bar.disable and ((steps and done == total) or now - shown > _LINE_SECONDS):
                shown = now
                _log.info(f"{task}: {done}/{total} in {now - started:.1f} s {note}".rstrip())

    with tqdm(desc=task, total=total, initial=done, disable=hidden, leave=False) as bar:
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
