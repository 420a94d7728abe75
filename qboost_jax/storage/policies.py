"""A stored policy: a folder with `policy.json` and `params.npz`."""

import math
from pathlib import Path

import jax
import numpy as np

from qboost_jax.boosts.qboost_robust import RobustParams
from qboost_jax.errors import InputError
from qboost_jax.learning import methods
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.serving.policy import LATER_KNOBS, Policy
from qboost_jax.support import files

_SETTINGS = ("eta", "xi", "value_units", "ticks")
#: The format of a policy that earlier releases would play with the wrong network or projection.
_OPEN_PARTS = 3
#: And of one that they would play without these settings, which are otherwise so.
_WITH_RULES = 4
_NO_RULES = {"floor": 0, "price_increment": 0, "squash": 1, "period_days": 1, "rank_scale": None}
#: And of one with a fitted weight of quality.
_WEIGHTED = 5
#: And of a robust one. Those of lower formats have the network and the rule of `ramp.py`.
_WITH_TARIFF = 6
#: And of one whose `LATER_KNOBS` were fitted.
_WITH_LATER_KNOBS = 7


def _own_parts(algorithm: Algorithm1) -> list[str]:
    """Those that playing it takes, and that are a user's code."""
    own = {"network": algorithm.network is not None, "projection": callable(algorithm.projection)}
    return [part for part, is_own in own.items() if is_own]


def save_policy(policy: Policy, folder: files.PathLike) -> None:
    """Writes a policy to a new folder. It holds no code, also if the network is your own."""
    about = {"method": policy.name, "settings": policy.settings}
    about |= {"own_parts": _own_parts(policy.algorithm)} if policy.algorithm else {}
    is_open = policy.algorithm or policy.settings.get("projection") == "euclidean"
    has_rules = any(policy.settings.get(name, x) != x for name, x in _NO_RULES.items())
    version = _WITH_RULES if has_rules else _OPEN_PARTS if is_open else 1
    version = version if policy.quality_weight == 1 else _WEIGHTED
    version = _WITH_TARIFF if isinstance(policy.params, RobustParams) else version
    version = _WITH_LATER_KNOBS if policy.has_later_knobs else version
    with files.new_folder(folder, "policy", "policy.json") as draft:
        files.write_tree(draft / "params.npz", policy.params)
        files.write_json(draft / "policy.json", about, version)


def keep_policy(policy: Policy, folder: Path) -> None:
    """For a run that resumes. A policy that it had stored with other knobs is moved aside."""
    if folder.exists():
        if (stored := load_policy(folder, policy.algorithm).digest) == policy.digest:
            return
        folder.rename(folder.with_name(f"{folder.name}-{stored}"))
    save_policy(policy, folder)


def load_policy(folder: files.PathLike, algorithm: object = None) -> Policy:
    """Reads a policy from its own folder, or from the output folder of the run that trained it.

    One with a network or a projection of your own needs the `Algorithm1` that trained it.
    """
    places = [Path(folder) / "policy", Path(folder)]
    path = next((place for place in places if (place / "policy.json").is_file()), None)
    if path is None:
        raise InputError(f"no policy in {folder}: expected policy.json there or in its policy/")
    stored = files.read_json(path / "policy.json", "method", "settings")
    name, settings, parts = str(stored["method"]), stored["settings"], stored.get("own_parts")
    if not (isinstance(settings, dict) and all(key in settings for key in _SETTINGS)):
        raise InputError(f"{path / 'policy.json'} is damaged: its settings are incomplete")
    weight = settings.get("quality_weight", 1)
    if not (isinstance(weight, int | float) and 0 <= weight < math.inf):
        raise InputError(f"{path / 'policy.json'} is damaged: its quality_weight is {weight!r}")
    own = None
    if parts is not None:
        given = algorithm if parts and isinstance(algorithm, Algorithm1) else Algorithm1()
        if parts != _own_parts(given):
            raise InputError(
                f"the policy in {folder} has a {' and a '.join(map(str, parts))} of your own, and "
                f"stores no code. Give the Algorithm1 that trained it ({name}): as "
                "--method=FILE.py:NAME, or as load_policy's second argument"
            )
        projection = given.projection if "projection" in parts else settings.get("projection")
        own = Algorithm1(given.network, projection=projection)
    with_ramp = stored["format"] < _WITH_TARIFF
    trainable = own or methods.trainable_of(methods.named(name, with_ramp), name)
    template = jax.eval_shape(trainable.first_params, jax.random.key(0))
    later = LATER_KNOBS.items() if stored["format"] < _WITH_LATER_KNOBS else ()
    defaults = {f"knobs.{knob}": np.array(x, np.float32) for knob, x in later}
    return Policy(name, files.read_tree(path / "params.npz", template, defaults)[1], settings, own)
