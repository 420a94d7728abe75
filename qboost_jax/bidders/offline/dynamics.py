"""A probabilistic ensemble of the bidder's world, and short rollouts in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qboost_jax.bidders.offline import loop, nets
from qboost_jax.bidders.offline.data import Transitions
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Tree

_MEMBERS = 5
_HORIZON = 3
_STARTS = 64


class Model(NamedTuple):
    members: Tree  # stacked networks
    low: jax.Array  # [features + 1] range of the logged next states and rewards
    high: jax.Array


class Prediction(NamedTuple):
    """Of the change of state and the reward, `[members, rows, features + 1]`."""

    mean: jax.Array
    log_std: jax.Array
    done_logit: jax.Array  # [members, rows]


def _predict(members: Tree, states: jax.Array, actions: jax.Array) -> Prediction:
    out = jax.vmap(nets.mlp, (0, None))(members, nets.joined(states, actions[:, None]))
    mean, spread = jnp.split(out[..., 1:], 2, axis=-1)
    return Prediction(mean, 5 * jax.nn.sigmoid(spread) - 4, out[..., 0])


def _outcome(data: Transitions) -> jax.Array:
    return jnp.column_stack([data.next_states - data.states, data.rewards])


def _init(key: jax.Array, features: int) -> Tree:
    keys = jax.random.split(key, _MEMBERS)
    return jax.vmap(lambda k: nets.new_mlp(k, features + 1, 2 * (features + 1) + 1))(keys)


def _loss(members: Tree, step: loop.Step) -> jax.Array:
    """Gaussian likelihood. Each member skips a random half of the batch, to keep them apart."""
    batch = step.batch
    mean, log_std, done_logit = _predict(members, batch.states, batch.actions)
    surprise = 0.5 * ((_outcome(batch) - mean) * jnp.exp(-log_std)) ** 2 + log_std
    # After an episode's last tick there is a reward but no next state.
    per_row = (1 - batch.done) * surprise[..., :-1].sum(axis=-1) + surprise[..., -1]
    per_row += optax.sigmoid_binary_cross_entropy(done_logit, batch.done)
    return jnp.mean(per_row * jax.random.bernoulli(step.key, 0.5, per_row.shape))


def fit_model(key: jax.Array, data: Transitions, steps: int) -> Model:
    """Trains the ensemble with the shared loop."""
    seen = jnp.column_stack([data.next_states, data.rewards])
    members = loop.fit(loop.Algorithm(_init, _loss), data, key, steps)
    return Model(members, seen.min(axis=0), seen.max(axis=0))


def rollouts(step: loop.Step, key: jax.Array) -> tuple[Transitions, jax.Array]:
    """Follows the current actor through the model, from logged states.

    Also returns each transition's uncertainty: the largest norm of a member's predicted standard
    deviations, per output. A rollout that ends carries on from another logged state.
    """
    model, restarts = step.model, step.batch.states[_STARTS : 2 * _STARTS]

    def advance(states: jax.Array, key: jax.Array) -> tuple[jax.Array, Tree]:
        action_key, member_key, noise_key = jax.random.split(key, 3)
        actions, _ = nets.sample(step.frozen["actor"], states, action_key)
        everyone = _predict(model.members, states, actions)
        member = jax.random.randint(member_key, actions.shape, 0, _MEMBERS)
        mean, log_std, done_logit = (x[member, jnp.arange(len(states))] for x in everyone)
        drawn = mean + jnp.exp(log_std) * jax.random.normal(noise_key, mean.shape)
        drawn = jnp.clip(drawn + jnp.pad(states, ((0, 0), (0, 1))), model.low, model.high)
        done = done_logit > 0
        uncertainty = jnp.sqrt(jnp.exp(2 * everyone.log_std).mean(axis=-1)).max(axis=0)
        made = Transitions(states, actions, drawn[:, -1], drawn[:, :-1], done.astype(jnp.float32))
        return jnp.where(done[:, None], restarts, made.next_states), (made, uncertainty)

    _, steps = jax.lax.scan(advance, step.batch.states[:_STARTS], jax.random.split(key, _HORIZON))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), steps)


def with_logged(imagined: Transitions, logged: Transitions, rows: int) -> Transitions:
    """One batch of the rollouts and `rows` logged transitions."""
    real = pytrees.take(logged, slice(-rows, None))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), imagined, real)
