"""Settings as flags: the command line's, and those of a preset that Python names."""

import re
from collections.abc import Sequence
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


def given_in(arguments: Sequence[str], declared: Sequence[Setting]) -> dict[str, Any]:
    """The settings that `arguments` and their flagfiles give."""
    values, resolved = _defined(declared), list(arguments)
    for i, argument in enumerate(arguments):
        flag, equals, value = argument.partition("=")
        if flag in ("--flagfile", "-flagfile") and equals:
            resolved[i] = f"{flag}={_preset(value)}"
        elif i and arguments[i - 1] in ("--flagfile", "-flagfile"):
            resolved[i] = _preset(argument)
    try:
        _, *extra = values(["qboost", *resolved])
    except UnicodeDecodeError as error:
        raise InputError("a flagfile is not UTF-8 text") from error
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
