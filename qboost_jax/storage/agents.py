"""Stored weights of the learned bidders: one `<algorithm>.npz` each."""

from pathlib import Path

import jax
import numpy as np

from qboost_jax.bidders.features import FEATURES
from qboost_jax.bidders.learned import Agent
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.bidders.offline.data import Scaler
from qboost_jax.support import files

SHIPPED = Path(__file__).parents[1] / "bidders" / "weights"
#: The format of weights in AuctionNet's money. In format 1 they are in their data's.
_CONVERTING = 2


def save_agent(agent: Agent, name: str, folder: files.PathLike) -> None:
    version = _CONVERTING if agent.converts else 1
    files.write_tree(Path(folder) / f"{name}.npz", agent.params, version)


def load_agent(name: str, folder: files.PathLike = SHIPPED) -> Agent:
    """Reads what `train_bidders` wrote; by default, the weights shipped with the package."""
    algorithm = ALGORITHMS[name]
    networks = jax.eval_shape(lambda: algorithm.policy(algorithm.init(jax.random.key(0), FEATURES)))
    scaler = Scaler._make(np.zeros(shape) for shape in (FEATURES, FEATURES, (), ()))
    version, params = files.read_tree(Path(folder) / f"{name}.npz", (scaler, networks))
    return Agent(algorithm.apply, jax.device_put(params), version >= _CONVERTING)
