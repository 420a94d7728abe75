"""The errors that entry points show as a message instead of a traceback."""


class InputError(ValueError):
    """A problem that the user can fix: a bad flag, file or folder, or a diverged run."""


class Diverged(InputError):
    """Training reached weights or a loss that are not finite."""
