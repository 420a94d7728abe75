"""`qb.compare`: Python's door to the runner."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qboost_jax.auction.formats import Auction
from qboost_jax.bidders.base import Bidder
from qboost_jax.errors import InputError
from qboost_jax.experiment import flags, runner
from qboost_jax.experiment.comparison import Comparison
from qboost_jax.experiment.experiment import set_up
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import EVALUATION, EXPERIMENT
from qboost_jax.experiment.study import Entry, name_in, recipe_of
from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.market.rules import in_words
from qboost_jax.support import files
from qboost_jax.support.programs import make_room
from qboost_jax.support.settings import Settings

_OWN_BIDDERS = "your own"


def _labelled(methods: Any) -> dict[str, Entry]:  # noqa: ANN401
    if isinstance(methods, Mapping):
        return {str(label): entry for label, entry in methods.items()}
    if isinstance(methods, str):
        methods = filter(None, methods.split(","))
    entries: dict[str, Entry] = {}
    for entry in methods if isinstance(methods, Iterable) else [methods]:
        label = entry if isinstance(entry, str) else getattr(entry, "name", "mine")
        if entries.setdefault(label, entry) is not entry and not isinstance(entry, str):
            raise InputError(f"two methods are called {label}; give a dict, to name each")
    return entries


def _shown(value: object) -> str:
    """As Python, with `...` for what has no short form."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Auction):
        return f"qb.{value!r}"
    return repr(value) if isinstance(value, str | int | float | range | None) else "..."


def compare(
    methods: Entry | Iterable[Entry] | Mapping[str, Entry] | None = None,
    market: str | None = None,
    *,
    flagfile: files.PathLike | None = None,
    **settings: Any,  # noqa: ANN401
) -> Comparison:
    """Trains and fits what needs it, and plays every method and the baseline on the same days.

    Every flag of `train` and `evaluate` is a keyword, with the same values and defaults. With
    `method=`, this is `train`. Objects may stand for names: `log=` takes a table or what
    `read_log` returns, `bidders=` a `Bidder`, `auction=` an `Auction`, and `method=` and
    `baseline=` whatever `methods` does. Nothing is written, unless `out_dir=` names a new folder.

    Args:
      methods: built-in names, `BoostMethod`s, `Tunable`s, `Algorithm1`s and `Policy`s; in a dict,
        to name them yourself. The findings are about the first.
      flagfile: a preset, such as `robust`, or a file of flags. Keywords override it.
    """
    named: dict[str, Any] = {"methods": methods, "market": market, "flagfile": flagfile}
    given = {name: x for name, x in named.items() if x is not None} | settings
    call = f"qb.compare({', '.join(f'{name}={_shown(x)}' for name, x in given.items())})"
    call += "  # Each ... stands for an object of your own." * ("..." in call)
    preset = [f"--flagfile={os.fspath(given.pop('flagfile'))}"] if flagfile else []
    given = flags.given_in(preset, EVALUATION) | in_words(given)
    given = {name: x for name, x in given.items() if x is not None}  # None undoes a preset's flag.

    if isinstance(log := given.get("log"), str) and os.path.exists(log):
        given["log"] = [log]  # Commas and all.
    entries = _labelled(given["methods"]) if "methods" in given else {}
    if entries.get(NO_BOOST, NO_BOOST) != NO_BOOST:
        raise InputError(f"{NO_BOOST} is one of ours; choose another name")
    given["methods"] = list(entries) if "methods" in given else None
    for name, label in {"method": "mine", "baseline": "baseline"}.items():
        if name in given:
            given[name] = name_in(entries, given[name], label)
    own = {label: x for label, x in entries.items() if not (isinstance(x, str) and x == label)}
    for entry in own.values():
        recipe_of(entry)
    bidders = {}
    if isinstance(given.get("bidders"), Bidder):
        bidders[_OWN_BIDDERS], given["bidders"] = given["bidders"], _OWN_BIDDERS
    elif not isinstance(given.get("bidders"), str | None):
        raise InputError("bidders must be a name, several with commas between, or a Bidder")

    trains = "method" in given and "policy" not in given
    read = Settings(EXPERIMENT if trains else EVALUATION, given)
    if read.out_dir:  # Objects have no digest, so a stored run could be of other code.
        files.check_new(Path(read.out_dir).expanduser(), "run")
    elif read.get("write_log"):
        raise InputError("write_log needs out_dir")
    make_room()
    experiment = set_up("train" if trains else "compare", read, own, bidders)
    claimed = output("train" if trains else "evaluate", read, experiment.config)
    with claimed if read.out_dir else contextlib.nullcontext() as folder:
        result = runner.run(experiment, call, folder)
        if folder:
            folder.finish(result.results, call)
    return result
