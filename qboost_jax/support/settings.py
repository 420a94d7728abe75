"""A setting is declared once. Its flag, keyword, sweep axis and stored form follow from that."""

import contextlib
import dataclasses
import enum
import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax

from qboost_jax.errors import InputError, check_choice

Value: TypeAlias = Any
Check: TypeAlias = Callable[[str, Value], None]
_KINDS = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text"}


class Passed(enum.Enum):
    """When a stored policy passes a setting on to a run that does not give it."""

    ALWAYS = enum.auto()
    IF_GENERATED = enum.auto()  # Neither its training nor this run is on a log.
    IN_ITS_MARKET = enum.auto()  # Likewise, and the run does not choose another market.
    TO_STRESS = enum.auto()  # So that its rivals there are fitted as it was.


def rule(holds: Callable[[Value], bool], wanted: str) -> Check:
    """A check that refuses a value with `NAME must be {wanted}`."""

    def check(name: str, value: Value) -> None:
        if not holds(value):
            raise InputError(f"{name} must be {wanted}, got {value}")

    return check


def between(low: float, high: float = math.inf) -> Check:
    wanted = f"at least {low:,}" if high == math.inf else f"between {low:,} and {high:,}"
    return rule(lambda value: low <= value <= high, wanted)


POSITIVE = rule(lambda value: value > 0, "a positive number")


def _as(kind: type, given: Value) -> Value:
    """None if `given` is not of that kind. A number may also be written as text."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        value = kind(given)
        if kind is float:
            return value if math.isfinite(value) else None
        if value == given or (kind is int and isinstance(given, str)):
            return value
    return None


@dataclasses.dataclass(frozen=True)
class Setting:
    """One thing that a user can set.

    Attributes:
      kind: `int`, `float`, `bool` or `str`; by default that of `default`, or else text.
      many: it is a list of that kind, which a flag writes with commas.
      objects: Python may also give an object, such as a method or a table, which is not checked.
      incidental: it changes where or how fast a run goes, but not which run it is.
      together: settings with the same word here are passed on by a policy all or none.
      axis: the name under which a sweep takes a list of it.
    """

    name: str
    default: Value
    help: str
    check: Check | None = None
    kind: type | None = None
    choices: Sequence[str] = ()
    many: bool = False
    objects: bool = False
    incidental: bool = False
    passed_on: Passed | None = None
    together: str = ""
    axis: str = ""

    @property
    def of_type(self) -> type:
        return self.kind or (type(self.default) if type(self.default) in _KINDS else str)

    def listed(self, value: Value) -> list:
        """The items of a setting that has `many`."""
        if isinstance(value, str):
            return [item.strip() for item in value.split(",") if item.strip()]
        if isinstance(value, Mapping):
            return [f"{key}={item}" for key, item in value.items()]
        items = (
            list(value) if isinstance(value, Sequence if self.objects else Iterable) else [value]
        )
        return items if self.objects or self.of_type is not str else list(map(str, items))

    def read(self, value: Value) -> Value:
        """`value`, or its text, as this setting's type. None is the default."""
        value = self.default if value is None else value
        if value is None:
            return None
        return list(map(self._one, self.listed(value))) if self.many else self._one(value)

    def _one(self, given: Value) -> Value:
        given = os.fspath(given) if isinstance(given, os.PathLike) else given
        if isinstance(given, jax.core.Tracer) or (self.objects and not isinstance(given, str)):
            return given
        if (value := _as(self.of_type, given)) is None:
            wanted = "list numbers" if self.many and self.of_type is not str else None
            raise InputError(
                f"--{self.name} must {wanted or f'be {_KINDS[self.of_type]}'}, got {given!r}"
            )
        if self.choices:
            check_choice(self.name, value, self.choices)
        if self.check:
            self.check(self.name, value)
        return value

    def as_axis(self) -> "Setting":
        said = f"An axis of the grid; by default --{self.name} alone."
        check = self.check and (lambda _, value: self.read(value))
        return Setting(self.axis, [], said, check, self.of_type, many=True)


def setting(default: Value, help: str, check: Check | None = None, **more: Value) -> Value:
    """A dataclass field that declares a `Setting`, by default of the field's own name.

    With `to`, the field holds that function of the value. A `static` one is not traced.
    """
    to, static = more.pop("to", None), more.pop("static", False)
    declared = Setting(more.pop("name", ""), default, help, check, **more)
    facts = {"setting": declared, "to": to or (lambda value: value), "pytree_node": not static}
    if to is None:
        return dataclasses.field(default=default, metadata=facts)
    return dataclasses.field(default_factory=lambda: to(default), metadata=facts)


def _declaring(holder: Value) -> Iterator[tuple[dataclasses.Field, Setting]]:
    for field in dataclasses.fields(holder):
        if declared := field.metadata.get("setting"):
            yield field, dataclasses.replace(declared, name=declared.name or field.name)


def declared_in(holder: type) -> list[Setting]:
    """The settings among a dataclass's fields."""
    return [declared for _, declared in _declaring(holder)]


def fields_from(holder: Value, values: Mapping[str, Value]) -> dict[str, Value]:
    """A dataclass's fields for those of its settings that `values` has, checked."""
    return {
        field.name: field.metadata["to"](declared.read(values[declared.name]))
        for field, declared in _declaring(holder)
        if declared.name in values
    }


def _text(item: Value) -> str:
    return str(item) if isinstance(item, str | numbers.Number) else f"a {type(item).__name__}"


class Settings(Mapping[str, Value]):
    """A checked value for each of the `declared` settings, as an item or an attribute.

    Attributes:
      given: those that were set, as they were written.
    """

    def __init__(self, declared: Iterable[Setting], given: Mapping[str, Value]) -> None:
        self.declared = {each.name: each for each in declared}
        for name in given:
            check_choice("keyword", name, list(self.declared))
        self.given: dict[str, Value] = {
            name: self.declared[name].listed(value) if self.declared[name].many else value
            for name, value in given.items()
            if value is not None
        }
        self._values = {name: x.read(self.given.get(name)) for name, x in self.declared.items()}

    def __getitem__(self, name: str) -> Value:
        return self._values[name]

    def __getattr__(self, name: str) -> Value:
        if name not in vars(self).get("_values", ()):
            raise AttributeError(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def replace(self, **values: Value) -> "Settings":
        return Settings(self.declared.values(), self.given | values)

    def stored(self, name: str) -> Value:
        """As JSON holds it. A list keeps its items as they were written."""
        declared, value = self.declared[name], self[name]
        if declared.many and value is not None:
            written = value if declared.objects or name not in self.given else self.given[name]
            return list(map(_text, written))
        return _text(value) if declared.objects and value is not None else value

    def config(self, **more: Value) -> dict[str, Value]:
        """What makes a run the one that it is."""
        names = sorted(name for name, each in self.declared.items() if not each.incidental)
        return {name: self.stored(name) for name in names} | more
