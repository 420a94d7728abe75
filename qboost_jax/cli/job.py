"""The flag parsing, messages and error handling behind every entry point."""

import contextlib
import gc
import io
import logging
import shlex
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from absl import app
from absl import logging as absl_logging
from tqdm import tqdm

from qboost_jax.cli import compile_cache
from qboost_jax.errors import InputError
from qboost_jax.experiment import flags
from qboost_jax.support import precision
from qboost_jax.support.settings import Setting, Settings

_THIS_RUN_ONLY = ("out_dir", "coordinator", "processes", "process_id", "slurm")
_FAILED, _INTERRUPTED = 2, 130


class Job(NamedTuple):
    """An entry point."""

    about: str
    settings: Sequence[Setting]
    run: Callable[[Settings], None]


def command(job: str, settings: Settings) -> str:
    """That repeats a run, in a folder of its own. It spells out flagfiles, which can change."""
    given = {name: x for name, x in settings.given.items() if name not in _THIS_RUN_ONLY}
    return shlex.join(["qboost", job, *flags.written(given, [*settings.declared.values()])])


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning: " * (record.levelno >= logging.WARNING)
        tqdm.write(f"{kind}{record.getMessage()}\n", sys.stderr, end="")  # Above any bars.


@contextlib.contextmanager
def _speaking() -> Iterator[None]:
    """Puts the package's messages and progress on standard error, which leaves tables alone."""
    logger, handler = logging.getLogger("qboost_jax"), _Messages()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def execute(job: Job, arguments: Sequence[str]) -> int:
    """Runs a job and returns its exit code. Bad input is a message on standard error."""
    if {"-h", "--help", "--helpfull", "--helpshort"} & set(arguments):
        print(job.about, flags.described(job.settings), sep="\n")
        return 0
    try:
        with _speaking(), precision.under(precision.NUMPY_RULES):
            job.run(Settings(job.settings, flags.given_in(arguments, job.settings)))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return _FAILED
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        advice = "use fewer impressions, advertisers, ticks or fit_days"
        print(f"error: out of memory; {advice}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print("interrupted; run the same command again to resume", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _is_news(record: logging.LogRecord) -> bool:
    """Orbax logs each error that it also raises, and a missed merge that `checkpoints` mends."""
    known = record.levelno >= logging.ERROR or "Skipping merge of OCDBT" in record.getMessage()
    return not (known and "orbax" in Path(record.pathname).parts)


def _stop_like_ctrl_c() -> None:
    """So that temporary files are removed. A signal that is ignored, as under nohup, stays so."""
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)


def launch(job: Job, arguments: Sequence[str] | None = None) -> NoReturn:
    """Runs a job as the process's main program."""
    given = sys.argv[1:] if arguments is None else arguments
    logging.getLogger("qboost_jax").propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For consoles without ± or τ.
    _stop_like_ctrl_c()
    compile_cache.enable()
    gc.freeze()  # Tracing sets off many collections, which need not visit the libraries.
    root = logging.getLogger()
    level = root.level

    def main(_: Sequence[str]) -> int:
        root.setLevel(level)  # absl has just lowered it.
        absl_logging.get_absl_handler().addFilter(_is_news)
        return execute(job, given)

    app.run(main, argv=sys.argv[:1])
    raise AssertionError("absl exits the process")
