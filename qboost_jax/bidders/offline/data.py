"""Logged decisions, and the scaling that training and serving share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders import currency
from qboost_jax.bidders.features import in_units_of
from qboost_jax.errors import InputError

_CLIP = 5.0  # Standard deviations; keeps markets unlike the training data within reach.
#: Truthful bidders pay about this share of their limit, so bidding CPA / 0.85 about meets it.
_SPEND_PRICE = 0.85


class Transitions(NamedTuple):
    """One row per advertiser and tick. Before scaling, actions are multipliers."""

    states: jax.Array  # [rows, features]
    actions: jax.Array  # [rows]
    rewards: jax.Array  # [rows]
    next_states: jax.Array  # [rows, features]
    done: jax.Array  # [rows] 1 on an advertiser's last tick
    cpas: jax.Array | None = None  # [rows] before scaling, where the data has them
    budgets: jax.Array | None = None  # [rows] likewise; for a full-size day


class Scaler(NamedTuple):
    """Standardises features, and maps actions in [-1, 1] to multipliers on a log scale."""

    mean: jax.Array
    std: jax.Array
    log_centre: jax.Array
    log_radius: jax.Array

    def states(self, raw: jax.Array) -> jax.Array:
        return jnp.clip((raw - self.mean) / self.std, -_CLIP, _CLIP)

    def actions(self, multipliers: jax.Array) -> jax.Array:
        log = jnp.log(jnp.maximum(multipliers, 1e-20))
        return jnp.clip((log - self.log_centre) / self.log_radius, -1, 1)

    def multipliers(self, actions: jax.Array) -> jax.Array:
        return jnp.exp(self.log_centre + self.log_radius * actions)


def _in_known_money(data: Transitions) -> Transitions:
    if data.cpas is None:
        return data
    rates = currency.rates(jnp.asarray(data.cpas))
    states, next_states = (in_units_of(rates, x) for x in (data.states, data.next_states))
    converted = data._replace(states=states, actions=data.actions / rates, next_states=next_states)
    return jax.device_get(converted)


def scaled(data: Transitions) -> tuple[Scaler, Transitions]:
    """Fits a scaler and applies it. Rewards are divided so that an episode's sizes sum to 5."""
    data = _in_known_money(data)
    bids = np.asarray(data.actions)[np.asarray(data.actions) > 0]
    if len(bids) < 2:
        raise InputError("the training data holds fewer than two ticks with a positive bid")
    low, high = np.log(np.quantile(bids, [0.002, 0.998]))
    std = np.std(data.states, axis=0, dtype=np.float64)
    parts = (np.mean(data.states, axis=0, dtype=np.float64), np.where(std > 0, std, 1))
    span = ((low + high) / 2, max((high - low) / 2, 1e-3))
    scaler = Scaler(*(jnp.asarray(part, jnp.float32) for part in (*parts, *span)))
    episode = np.abs(data.rewards).sum() / max(np.sum(data.done), 1)
    return scaler, Transitions(
        scaler.states(data.states),
        scaler.actions(data.actions),
        jnp.asarray(data.rewards * (5 / episode if episode else 0), jnp.float32),
        scaler.states(data.next_states),
        jnp.asarray(data.done, jnp.float32),
    )


def reward(conversions: np.ndarray, spend: np.ndarray, cpas: np.ndarray) -> np.ndarray:
    """Expected conversions less a price on spend: the Lagrangian of the CPA limit.

    With conversions alone, every algorithm but cloning learns to spend the budget at any CPA.
    """
    return conversions - _SPEND_PRICE * spend / np.maximum(cpas, 1e-20)
