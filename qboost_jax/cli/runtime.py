"""What a running job needs around it: an output folder, progress bars and Ctrl-C."""

import contextlib
import functools
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from absl.flags import FlagValues
from rich import progress as rich_progress
from rich.console import Console

from qboost_jax.errors import InputError
from qboost_jax.storage import run_folder

_PLAIN_PROGRESS_SECONDS = 10


def say(message: str) -> None:
    """Standard output is for the result table alone."""
    print(f"{message}\n", end="", file=sys.stderr, flush=True)  # One write, since threads share it.


def folder_for(job: str, flags: FlagValues, config: Mapping[str, Any]) -> Path:
    if flags.out_dir == "":
        raise InputError("--out_dir is empty")
    return (
        Path(flags.out_dir).expanduser()
        if flags.out_dir
        else run_folder.default_folder(job, config)
    )


@contextlib.contextmanager
def output(job: str, flags: FlagValues, config: Mapping[str, Any]) -> Iterator[Path]:
    """The claimed output folder. Processes other than the first get one that is thrown away."""
    started = time.perf_counter()
    if jax.process_index():
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
        return
    folder = folder_for(job, flags, config)
    with run_folder.claim(folder, job, config):
        yield folder
    say(f"results are in {folder} ({time.perf_counter() - started:.0f} s)")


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
    on_terminal = Console(stderr=True).is_terminal

    def advance(steps: int = 1, note: str = "") -> None:
        nonlocal done, shown
        with lock:
            done, now = done + steps, time.perf_counter()
            if update is not None:
                update(completed=done, note=note)
            elif steps and (done == total or now - shown > _PLAIN_PROGRESS_SECONDS):
                shown = now
                say(f"{task}: {done}/{total} in {now - started:.1f} s {note}".rstrip())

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
