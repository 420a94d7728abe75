"""Settings as flags: the command line's, and those of a preset that Python names."""

import codecs
import contextlib
import locale
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from qboost_jax.errors import InputError
from qboost_jax.support.settings import Setting

_PRESETS = Path(__file__).parents[2] / "experiments" / "configs"
_DEFINE = {bool: flags.DEFINE_boolean, int: flags.DEFINE_integer, float: flags.DEFINE_float}


def _defined(declared: Sequence[Setting]) -> flags.FlagValues:
    values = flags.FlagValues()
    for each in declared:
        define = flags.DEFINE_list if each.many else _DEFINE.get(each.of_type, flags.DEFINE_string)
        choices = f"<{'|'.join(each.choices)}>: " if each.choices else ""
        define(each.name, each.default, choices + each.help, flag_values=values)  # type: ignore[operator]
    return values


def described(declared: Sequence[Setting]) -> str:
    listed = _defined(declared).get_help(include_special_flags=False)
    return re.sub(r"(?m)^\S+:$\n", "", listed) + "\n  --flagfile: reads flags from a file"


def _preset(name: str) -> str:
    """Lets `quick` or `experiments/configs/quick.flags` work outside a checkout."""
    named = re.fullmatch(r"(experiments/configs/)?(\w+)(\.flags)?", name)
    preset = named and _PRESETS / f"{named[2]}.flags"
    return str(preset) if preset and preset.exists() and not Path(name).is_file() else name


def _lines(path: Path) -> list[str]:
    """Of a flagfile, in Unicode or else in this system's encoding, as a shell would pass them."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the flagfile {path}: {error.strerror}") from error
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16" if is_wide else "utf-8-sig", locale.getpreferredencoding(False)):
        with contextlib.suppress(UnicodeDecodeError):
            lines = (line.strip() for line in re.split("[\r\n]", raw.decode(encoding)))
            return [_passed(line) for line in lines if line and not line.startswith(("#", "//"))]
    raise InputError(f"the flagfile {path} is not UTF-8 text; save it as that")


def _passed(line: str) -> str:
    """Where this system's encoding lacks a letter, a path keeps its bytes in UTF-8."""
    try:
        os.fsencode(line)
    except UnicodeEncodeError:
        return os.fsdecode(line.encode())
    return line


def _expanded(arguments: Iterable[str], within: tuple[Path, ...] = ()) -> Iterator[str]:
    """With each flagfile's lines in its place. absl would read them in the locale's encoding."""
    rest = iter(arguments)
    for argument in rest:
        flag, equals, name = argument.partition("=")
        if flag not in ("--flagfile", "-flagfile"):
            yield argument
        elif not (equals or (name := next(rest, ""))):
            raise InputError("--flagfile needs a file")
        elif name and (path := Path(_preset(name)).expanduser()) not in within:
            yield from _expanded(_lines(path), (*within, path))


def given_in(arguments: Sequence[str], declared: Sequence[Setting]) -> dict[str, Any]:
    """The settings that `arguments` and their flagfiles give."""
    values = _defined(declared)
    try:
        _, *extra = values(["qboost", *_expanded(arguments)])
    except flags.Error as error:
        raise InputError(str(error)) from error
    if extra:
        raise InputError(f"unexpected argument {extra[0]!r}; flags are written --name=value")
    return {name: values[name].value for name in values if values[name].present}


def written(given: dict[str, Any], declared: Sequence[Setting]) -> list[str]:
    """The flags that give those settings."""
    values = _defined(declared)
    for name, value in given.items():
        values[name].value = value
    return [values[name].serialize() for name in given]
