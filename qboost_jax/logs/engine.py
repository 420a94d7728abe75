"""DuckDB, shut off from files and the network. Queries are fixed, and data is only bound."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from qboost_jax.errors import InputError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_MEMORY = "1200MB"


@contextlib.contextmanager
def database(scratch: Path | None = None) -> Iterator["DuckDBPyConnection"]:
    """What does not fit in memory goes to `scratch`."""
    import duckdb  # Here, because it takes a moment and plain logs do without.

    settings: dict = {
        "memory_limit": _MEMORY,
        "temp_directory": str(scratch or ""),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
    }
    with duckdb.connect(config=settings) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("SET enable_external_access = false")
        # Each thread needs room of its own within the limit.
        connection.execute("SET threads = least(current_setting('threads'), 4)")
        try:
            yield connection
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise InputError(f"cannot sort the log: {str(error).splitlines()[0]}") from error
        except RuntimeError as error:
            if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from error
            raise
