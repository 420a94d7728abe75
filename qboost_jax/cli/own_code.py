"""`FILE.py:NAME` in `--methods` and `--bidders`.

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
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from qboost_jax.bidders.base import Bidder
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.cli import own_checks
from qboost_jax.errors import InputError
from qboost_jax.support import files

T = TypeVar("T", BoostMethod, Bidder)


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


@dataclasses.dataclass
class OwnCode:
    """The methods and bidders that one command names, each under the name that it was given by."""

    methods: dict[str, BoostMethod] = dataclasses.field(default_factory=dict)
    bidders: dict[str, Bidder] = dataclasses.field(default_factory=dict)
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

    def _load(self, name: str, kind: type[T]) -> T:
        file, _, attribute = name.rpartition(":")
        if not (file.endswith(".py") and attribute.isidentifier()):
            raise InputError(f"{name!r} is neither a built-in name nor of the form FILE.py:NAME")
        if not (path := Path(file).expanduser().resolve()).is_file():
            raise InputError(f"{name}: there is no file {file}")
        defined = vars(self._module(name, path))
        if attribute not in defined:
            others = ", ".join(key for key, x in defined.items() if isinstance(x, kind))
            raise InputError(
                f"{name}: the file defines no {attribute}; "
                + (f"it has {others}" if others else f"nor any qb.{kind.__name__}")
            )
        found = defined[attribute]
        if own_checks.needs_no_arguments(found):
            with _explained(name, path), contextlib.redirect_stdout(sys.stderr):
                found = found()
        if not isinstance(found, kind):
            raise InputError(
                f"{name} must be a qb.{kind.__name__}(init, step), or a function without arguments "
                f"that returns one; got a {type(found).__name__}"
            )
        return own_checks.checked(found, lambda: _explained(name, path))

    @classmethod
    def named_in(cls, methods: Iterable[str], bidders: Iterable[str]) -> "OwnCode":
        """Runs each file once."""
        own, before = cls(), set(sys.modules)
        own.methods = {name: own._load(name, BoostMethod) for name in filter(is_own, methods)}
        own.bidders = {name: own._load(name, Bidder) for name in filter(is_own, bidders)}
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
        digest = hashlib.sha256(files.digest((self.methods, self.bidders)).encode())
        for source in sorted(self._sources.values()):
            digest.update(source)
        return {"code_digest": digest.hexdigest()[:16]}
