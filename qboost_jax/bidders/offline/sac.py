"""Soft actor-critic, and the three ways to keep it cautious offline: CQL, MOPO and COMBO."""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.offline import dynamics, nets
from qboost_jax.bidders.offline.data import Transitions
from qboost_jax.bidders.offline.loop import Algorithm, Step, bellman_target
from qboost_jax.support.pytrees import Tree

_TARGET_ENTROPY = -1.0
_FIRST_TEMPERATURE = 0.02
_PROPOSALS = 4  # Of each kind, for the log-sum-exp over actions.


def _init(key: jax.Array, features: int) -> Tree:
    """A Gaussian actor, twin critics and the entropy temperature."""
    actor, critics = jax.random.split(key)
    return {
        "actor": nets.new_mlp(actor, features, 2),
        "critics": nets.new_critics(critics, features),
        "log_temperature": jnp.log(jnp.float32(_FIRST_TEMPERATURE)),
    }


def _sac(networks: Tree, step: Step, batch: Transitions, key: jax.Array) -> jax.Array:
    """Critic, actor and temperature losses. As in CQL's reference, backups hold no entropy."""
    next_key, own_key = jax.random.split(key)
    next_action, _ = nets.sample(step.frozen["actor"], batch.next_states, next_key)
    next_q = nets.q_values(step.target["critics"], batch.next_states, next_action).min(axis=0)
    q = nets.q_values(networks["critics"], batch.states, batch.actions)
    critic_loss = jnp.mean((q - bellman_target(batch, next_q)) ** 2)

    action, log_density = nets.sample(networks["actor"], batch.states, own_key)
    own_q = nets.q_values(step.frozen["critics"], batch.states, action).min(axis=0)
    actor_loss = jnp.mean(jnp.exp(step.frozen["log_temperature"]) * log_density - own_q)
    shortfall = jax.lax.stop_gradient(log_density.mean() + _TARGET_ENTROPY)
    return critic_loss + actor_loss - networks["log_temperature"] * shortfall


def _penalty(networks: Tree, step: Step, states: jax.Array, key: jax.Array) -> jax.Array:
    """`log ∫ exp Q(s, a) da` on `states`, minus `Q` on the logged batch.

    The integral is importance-sampled from uniform actions and from the actor's own.
    """
    uniform_key, actor_key = jax.random.split(key)
    anywhere = jax.random.uniform(uniform_key, (_PROPOSALS, len(states)), minval=-1)
    own, log_density = nets.sample(step.frozen["actor"], states, actor_key, (_PROPOSALS,))
    q = nets.q_values(networks["critics"], states, jnp.concatenate([anywhere, own]))
    log_densities = jnp.concatenate([jnp.full_like(anywhere, jnp.log(0.5)), log_density])
    logged = nets.q_values(networks["critics"], step.batch.states, step.batch.actions)
    return jax.nn.logsumexp(q - log_densities, axis=1).mean() - logged.mean()


def _cql(networks: Tree, step: Step) -> jax.Array:
    """Kumar et al. (2020): the critics undervalue unseen actions."""
    sac_key, penalty_key = jax.random.split(step.key)
    penalty = _penalty(networks, step, step.batch.states, penalty_key)
    return _sac(networks, step, step.batch, sac_key) + 0.2 * penalty


def _mopo(networks: Tree, step: Step) -> jax.Array:
    """Yu et al. (2020): on model rollouts whose rewards are cut by the model's doubt."""
    rollout_key, sac_key = jax.random.split(step.key)
    imagined, uncertainty = dynamics.rollouts(step, rollout_key)
    imagined = imagined._replace(rewards=imagined.rewards - 0.3 * uncertainty)
    return _sac(networks, step, dynamics.with_logged(imagined, step.batch, rows=64), sac_key)


def _combo(networks: Tree, step: Step) -> jax.Array:
    """Yu et al. (2021): on logs and model rollouts, with the rollouts' values held down."""
    rollout_key, sac_key, penalty_key = jax.random.split(step.key, 3)
    imagined, _ = dynamics.rollouts(step, rollout_key)
    batch = dynamics.with_logged(imagined, step.batch, rows=192)
    penalty = _penalty(networks, step, imagined.states, penalty_key)
    return _sac(networks, step, batch, sac_key) + 0.1 * penalty


CQL = Algorithm(_init, _cql)
MOPO = Algorithm(_init, _mopo, prepare=dynamics.fit_model)
COMBO = Algorithm(_init, _combo, prepare=dynamics.fit_model)
