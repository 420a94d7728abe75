"""TD3+BC (Fujimoto and Gu, 2021): twin critics, and an actor held near the data by cloning."""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.offline import nets
from qboost_jax.bidders.offline.loop import Algorithm, Step, bellman_target
from qboost_jax.support.pytrees import Tree

_ALPHA = 2.5  # Weight of the normalised Q against cloning.
_NOISE, _NOISE_CLIP = 0.1, 0.25


def _init(key: jax.Array, features: int) -> Tree:
    actor, critics = jax.random.split(key)
    return {
        "actor": nets.new_mlp(actor, features, 1),
        "critics": nets.new_critics(critics, features),
    }


def _loss(networks: Tree, step: Step) -> jax.Array:
    batch = step.batch
    noise = jnp.clip(
        _NOISE * jax.random.normal(step.key, batch.done.shape), -_NOISE_CLIP, _NOISE_CLIP
    )
    next_action = jnp.clip(nets.act(step.target["actor"], batch.next_states) + noise, -1, 1)
    next_q = nets.q_values(step.target["critics"], batch.next_states, next_action).min(axis=0)
    q = nets.q_values(networks["critics"], batch.states, batch.actions)
    critic_loss = jnp.mean((q - bellman_target(batch, next_q)) ** 2)

    action = nets.act(networks["actor"], batch.states)
    (own_q,) = nets.q_values(step.frozen["critics"][:1], batch.states, action)
    weight = _ALPHA / jax.lax.stop_gradient(jnp.abs(own_q).mean() + 1e-6)
    actor_loss = jnp.mean((action - batch.actions) ** 2 - weight * own_q)
    return critic_loss + actor_loss


TD3_BC = Algorithm(_init, _loss, actor_every=2)
