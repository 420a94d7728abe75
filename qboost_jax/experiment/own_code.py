"""`FILE.py:NAME` in `--method`, `--methods`, `--baseline` and `--bidders`.

Nothing else runs a user's file, and it is given only what the command itself names.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import sys
import sysconfig
import traceback
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from qboost_jax.bidders.base import Bidder
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.errors import InputError
from qboost_jax.experiment import own_checks
from qboost_jax.experiment.study import Entry, Study
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.learning.tunable import Tunable
from qboost_jax.market.accounts import check_finite
from qboost_jax.market.blocks import stream
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import Day
from qboost_jax.support import files
from qboost_jax.support.pytrees import on_device

_METHODS = (BoostMethod, Tunable, Algorithm1)


def is_own(name: str) -> bool:
    """Whether `name` is meant as `FILE.py:NAME`. No built-in name has a colon or a dot."""
    return ":" in name or name.endswith(".py")


def built_in(names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_own(name)]


def as_file_name(name: str) -> str:
    """Leaves a built-in name as it is."""
    return urllib.parse.quote(name, safe="")


@contextlib.contextmanager
def _explained(name: str, path: Path) -> Iterator[None]:
    """Turns an error in the user's code into a message with its line in `path`."""
    try:
        yield
    except SyntaxError as error:
        raise InputError(f"{name}: {error.filename}, line {error.lineno}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        where = f"line {lines[-1]} raised " if lines else ""
        said = str(error).partition("\n")[0]
        kind = "" if isinstance(error, InputError) and not lines else f"{type(error).__name__}: "
        raise InputError(f"{name}: {where}{kind}{said}") from error


def _is_library(path: Path) -> bool:
    homes = (Path(sysconfig.get_path("stdlib")), Path(files.__file__).parents[1])
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(installed) or any(map(path.is_relative_to, homes))


def _path_of(name: str) -> Path:
    return Path(name.rpartition(":")[0]).expanduser().resolve()


@dataclasses.dataclass
class OwnCode:
    """The methods and bidders of one run, each under the name that it was given by."""

    methods: dict[str, Entry] = dataclasses.field(default_factory=dict)
    bidders: dict[str, Bidder] = dataclasses.field(default_factory=dict)
    _loaded: set[str] = dataclasses.field(default_factory=set)
    _modules: dict[Path, ModuleType] = dataclasses.field(default_factory=dict)
    _sources: dict[Path, bytes] = dataclasses.field(default_factory=dict)

    def _module(self, name: str, path: Path) -> ModuleType:
        if path in self._modules:
            return self._modules[path]
        # Last, so that the file finds its project, and the project hides no library.
        sys.path += [
            str(x) for x in dict.fromkeys((path.parent, Path.cwd())) if str(x) not in sys.path
        ]
        importlib.invalidate_caches()
        module = ModuleType(f"qboost_own_{len(self._modules)}")
        self._sources[path] = path.read_bytes()
        module.__file__, sys.modules[module.__name__] = str(path), module
        with _explained(name, path), contextlib.redirect_stdout(sys.stderr):
            exec(compile(self._sources[path], path, "exec", dont_inherit=True), vars(module))
        return self._modules.setdefault(path, module)

    def _load(self, name: str, kinds: tuple[type, ...]) -> Any:  # noqa: ANN401
        file, _, attribute = name.rpartition(":")
        if not (file.endswith(".py") and attribute.isidentifier()):
            raise InputError(f"{name!r} is neither a built-in name nor of the form FILE.py:NAME")
        if not (path := _path_of(name)).is_file():
            raise InputError(f"{name}: there is no file {file}")
        defined = vars(self._module(name, path))
        wanted = " or ".join(f"qb.{kind.__name__}" for kind in kinds)
        if attribute not in defined:
            others = ", ".join(key for key, x in defined.items() if isinstance(x, kinds))
            raise InputError(
                f"{name}: the file defines no {attribute}; "
                + (f"it has {others}" if others else f"nor any {wanted}")
            )
        found = defined[attribute]
        if own_checks.needs_no_arguments(found):
            with _explained(name, path), contextlib.redirect_stdout(sys.stderr):
                found = found()
        if not isinstance(found, kinds):
            raise InputError(
                f"{name} must be a {wanted}, or a function without arguments that returns one; "
                f"got a {type(found).__name__}"
            )
        self._loaded.add(name)
        return own_checks.checked(found, lambda: _explained(name, path))

    @classmethod
    def named_in(
        cls,
        methods: Iterable[str],
        bidders: Iterable[str],
        given_methods: Mapping[str, Entry] | None = None,
        given_bidders: Mapping[str, Bidder] | None = None,
    ) -> "OwnCode":
        """Runs each file once. What is `given` comes from Python, and needs none."""
        own, before = cls(dict(given_methods or {}), dict(given_bidders or {})), set(sys.modules)
        for name in methods:
            if isinstance(meant := own.methods.get(name, name), str) and is_own(meant):
                own.methods[name] = own._load(meant, _METHODS)
        own.bidders |= {name: own._load(name, (Bidder,)) for name in filter(is_own, bidders)}
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if file and not _is_library(path := Path(file)) and path.is_file():
                own._sources[path] = path.read_bytes()
        return own

    @property
    def config(self) -> dict[str, str]:
        """Ties a run to the code that it played, so that an edited file makes another run.

        That covers the files, their params, and the modules that they import from the project.
        """
        if not self._modules:
            return {}
        fixed = {name: x for name, x in self.methods.items() if isinstance(x, BoostMethod)}
        digest = hashlib.sha256(files.digest((fixed, self.bidders)).encode())
        for source in sorted(self._sources.values()):
            digest.update(source)
        return {"code_digest": digest.hexdigest()[:16]}

    def try_out(self, study: Study, day: Day, names: Iterable[str]) -> None:
        """Plays what came from files once, so that a mistake in it shows before any training."""
        for name in [x for x in names if x in self._loaded] or [NO_BOOST] * bool(self._loaded):
            if study.needs_training(name):
                with _explained(name, _path_of(name)):
                    next(study.train(name))
                continue
            entry = study.own.get(name)
            if isinstance(entry, Tunable):
                entry = entry.method({k: (x.low + x.high) / 2 for k, x in entry.ranges.items()})
            method = entry if isinstance(entry, BoostMethod) else no_boost()
            check_finite(name, run_day(study.market, on_device(method), stream(day, study.layout)))
