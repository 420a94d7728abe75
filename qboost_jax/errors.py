"""The errors that entry points show as a message instead of a traceback."""

from collections.abc import Collection


class InputError(ValueError):
    """A problem that the user can fix: a bad flag, file or folder, or a diverged run."""


class Diverged(InputError):
    """Training reached weights or a loss that are not finite."""


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuses a `value` that is not among `choices`."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
