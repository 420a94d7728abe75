"""AuctionNet's official agents, converted to JAX from the user's own checkout."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.features import FEATURES
from qboost_jax.bidders.learned import Agent
from qboost_jax.errors import InputError, check_choice
from qboost_jax.storage import torchscript
from qboost_jax.support.files import PathLike
from qboost_jax.support.pytrees import Tree

_log = logging.getLogger(__name__)
_AGENTS = Path("simul_bidding_env", "strategy", "official_agent")
_BCQ_DRAWS = 100


class _Converted(NamedTuple):
    low: jax.Array  # [16] min-max scaling of the features
    scale: jax.Array  # [16]
    networks: Tree  # each a list of (weight, bias)
    constants: Tree


def _forward(layers: Tree, x: jax.Array, activation: Callable = jax.nn.relu) -> jax.Array:
    for weight, bias in layers[:-1]:
        x = activation(x @ weight.T + bias)
    weight, bias = layers[-1]
    return x @ weight.T + bias


def _plain(params: _Converted, raw: jax.Array) -> jax.Array:
    return _forward(params.networks[0], (raw - params.low) * params.scale)[:, 0]


def _clamped(params: _Converted, raw: jax.Array) -> jax.Array:
    return jnp.maximum(_plain(params, raw), 0)


def _squashed(params: _Converted, raw: jax.Array) -> jax.Array:
    """The actor's last hidden layer has no activation, so it is folded into the next at load."""
    return params.constants[0] * jnp.tanh(_plain(params, raw))


def _bcq(params: _Converted, raw: jax.Array) -> jax.Array:
    """Decodes fixed latents where AuctionNet draws unseeded ones, nudges them, keeps the best."""
    (decoder, actor, critic), (largest, reach, lowest_bin, highest_bin) = params[2:]
    latents = np.random.default_rng(0).normal(size=(_BCQ_DRAWS, decoder[0][0].shape[1] - FEATURES))

    def run(layers: Tree, state: jax.Array, extra: jax.Array) -> jax.Array:
        return _forward(layers, jnp.hstack([jnp.tile(state, (_BCQ_DRAWS, 1)), extra]), jax.nn.mish)

    def best(state: jax.Array) -> jax.Array:
        action = largest * jnp.tanh(run(decoder, state, jnp.clip(latents, -0.5, 0.5)))
        action += reach * largest * jnp.tanh(run(actor, state, action))
        action = jnp.clip(action, -largest, largest)
        logits = run(critic, state, action)
        value = jax.nn.softmax(logits) @ jnp.linspace(lowest_bin, highest_bin, logits.shape[1])
        return action[value.argmax(), 0]

    return jax.lax.map(best, (raw - params.low) * params.scale)


class _Recipe(NamedTuple):
    folder: str
    files: tuple[str, ...]  # in order of preference
    apply: Callable[[_Converted, jax.Array], jax.Array]
    networks: tuple[str, ...]  # each the attribute paths of its linear layers; `+` joins two
    constants: tuple[str, ...] = ()


_MODEL_BASED = (
    ("model/policy_model/best_policy.pt",),
    _squashed,
    (
        "actor.backbone.networks.0 actor.backbone.networks.2 "
        "actor.backbone.networks.4+actor.dist_net.mu",
    ),
    ("action_scale",),
)
_RECIPES = {
    "bc": _Recipe("BCtest", ("bc_model.pth",), _clamped, ("actor.net.0 actor.net.2 actor.net.4",)),
    "iql": _Recipe(
        "IQLtest", ("iql_model.pth",), _clamped, ("actors.FC1 actors.FC2 actors.FC_mu",)
    ),
    "cql": _Recipe("CQLtest", ("cql_model.pth",), _plain, ("policy.fc1 policy.fc2 policy.fc3",)),
    "td3_bc": _Recipe(
        "TD3_bctest",
        ("td3_bc_model.pth", "td3_bc_model_30000.pth"),
        _plain,
        ("actor.l1 actor.l2 actor.l3",),
    ),
    "bcq": _Recipe(
        "BCQtest",
        ("bcq_model.pth",),
        _bcq,
        ("vae.d1 vae.d2 vae.d3", "actor.l1 actor.l2 actor.l3", "critic.l1 critic.l2 critic.l3"),
        ("actor.max_action", "actor.phi", "critic.vmin", "critic.vmax"),
    ),
    "mopo": _Recipe("mbrl_mopo", *_MODEL_BASED),
    "combo": _Recipe("mbrl_combomicro", *_MODEL_BASED),
}


def _attribute(module: torchscript.Record, path: str) -> np.ndarray:
    for name in path.split("."):
        module = module.state[name]
    return np.asarray(module, np.float64)


def _linear(module: torchscript.Record, paths: str) -> tuple[np.ndarray, np.ndarray]:
    (weight, bias), *later = (
        (_attribute(module, f"{path}.weight"), _attribute(module, f"{path}.bias"))
        for path in paths.split("+")
    )
    for next_weight, next_bias in later:
        weight, bias = next_weight @ weight, next_weight @ bias + next_bias
    return weight, bias


def _existing(folder: Path, names: tuple[str, ...]) -> Path:
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    if path is None:
        raise InputError(f"AuctionNet's file {folder / names[0]} is missing")
    if path != folder / names[0]:
        _log.warning("%s is missing; using %s", folder / names[0], path.name)
    return path


def missing_agents(auctionnet_dir: PathLike) -> list[str]:
    """Those whose weights a checkout lacks. A folder that has none at all is refused."""
    folder = Path(auctionnet_dir) / _AGENTS
    missing = [
        name
        for name, recipe in _RECIPES.items()
        if not any((folder / recipe.folder / file).is_file() for file in recipe.files)
    ]
    if len(missing) == len(_RECIPES):
        raise InputError(f"{folder} holds none of AuctionNet's official agents")
    return missing


def load_official_agent(auctionnet_dir: PathLike, name: str) -> Agent:
    """A function from raw features `[k, 16]` to multipliers `[k]`. No code in the files is run."""
    check_choice("official agent", name, list(_RECIPES))
    recipe = _RECIPES[name]
    folder = Path(auctionnet_dir) / _AGENTS / recipe.folder
    model_path = _existing(folder, recipe.files)
    module = torchscript.read(model_path)
    ranges = torchscript.read(_existing(folder, ("normalize_dict.pkl",)))
    try:
        low, scale = np.zeros(FEATURES), np.ones(FEATURES)
        for feature, seen in ranges.items():
            span = seen["max"] - seen["min"]
            low[feature], scale[feature] = seen["min"], 1 / span if span > 0 else 0
        networks = [[_linear(module, layer) for layer in net.split()] for net in recipe.networks]
        constants = [_attribute(module, path) for path in recipe.constants]
        params = _Converted(*jax.tree.map(jnp.float32, (low, scale, networks, constants)))
        jax.eval_shape(recipe.apply, params, jnp.zeros((1, FEATURES)))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{model_path} is not laid out as AuctionNet's {name} agent: {error!r}"
        ) from error
    return Agent(recipe.apply, params)
