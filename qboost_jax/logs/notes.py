"""What reading a log had to assume. It is stored with the log, and said whenever that is opened."""

from collections.abc import Iterator, Sequence

_SHOWN = 6


class Notes:
    """Sentences, each once, in the order in which they came up."""

    def __init__(self) -> None:
        self._said: dict[str, None] = {}

    def add(self, sentence: str) -> None:
        self._said[sentence] = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._said)


def few(items: Sequence[str]) -> str:
    """The first of a list that may be long."""
    rest = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return ", ".join(items[:_SHOWN]) + rest


def some(items: Sequence[str]) -> str:
    """`few`, with its verb."""
    return f"{few(items)} {'is' if len(items) == 1 else 'are'}"
