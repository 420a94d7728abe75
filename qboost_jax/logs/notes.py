"""What reading a log had to assume. It is stored with the log, and said whenever that is opened."""

from collections.abc import Iterator, Sequence

from qboost_jax.logs.schema import as_written

_SHOWN = 6


class Notes:
    """Sentences, each once, in the order in which they came up."""

    def __init__(self) -> None:
        self._said: dict[str, None] = {}
        self.is_utf8: dict[str, bool] = {}  # By file, for those whose IDs are not ASCII.

    def add(self, sentence: str) -> None:
        self._said[as_written(sentence)] = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._said)


def few(items: Sequence[str], shown: int = _SHOWN) -> str:
    """The first of a list that may be long."""
    rest = f" and {len(items) - shown:,} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + rest


def some(items: Sequence[str], shown: int = _SHOWN) -> str:
    """`few`, with its verb."""
    return f"{few(items, shown)} {'is' if len(items) == 1 else 'are'}"
