"""A stored policy: a folder with `policy.json` and `params.npz`."""

from pathlib import Path

import jax
import jax.numpy as jnp

from qboost_jax.boosts.dual import Descent
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.network import init_network
from qboost_jax.boosts.qboost import QBoostParams
from qboost_jax.boosts.qboost_budget import BudgetParams, init_forecaster
from qboost_jax.errors import InputError
from qboost_jax.learning.budget_learner import BudgetLearner
from qboost_jax.learning.learners import learner_of
from qboost_jax.serving.policy import Policy
from qboost_jax.support import files
from qboost_jax.support.pytrees import Tree

_SETTINGS = ("eta", "xi", "value_units", "ticks")


def save_policy(policy: Policy, folder: files.PathLike) -> None:
    """Writes a policy to a new folder."""
    with files.atomic(files.new_folder(folder, "policy")) as draft:
        files.write_tree(draft / "params.npz", policy.params)
        files.write_json(
            draft / "policy.json", {"method": policy.name, "settings": policy.settings}
        )


def _template(name: str) -> Tree:
    learner = learner_of(name)
    budget_aware = isinstance(learner, BudgetLearner)
    weights = jax.eval_shape(init_forecaster if budget_aware else init_network, jax.random.key(0))
    number = jnp.zeros(())
    first = learner.first_knobs() if isinstance(learner, BudgetLearner) else Knobs()
    knobs = jax.tree.map(lambda _: number, first)
    if budget_aware:
        return BudgetParams(weights, Descent(jnp.zeros(0), number, number), knobs)
    return QBoostParams(weights, knobs)


def load_policy(folder: files.PathLike) -> Policy:
    """Reads a policy from its own folder, or from the output folder of the run that trained it."""
    places = [Path(folder) / "policy", Path(folder)]
    path = next((place for place in places if (place / "policy.json").is_file()), None)
    if path is None:
        raise InputError(f"no policy in {folder}: expected policy.json there or in its policy/")
    stored = files.read_json(path / "policy.json", "method", "settings")
    name, settings = str(stored["method"]), stored["settings"]
    if not (isinstance(settings, dict) and all(key in settings for key in _SETTINGS)):
        raise InputError(f"{path / 'policy.json'} is damaged: its settings are incomplete")
    return Policy(name, files.read_tree(path / "params.npz", _template(name)), settings)
