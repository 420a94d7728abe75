"""Implicit Q-learning (Kostrikov et al., 2021).

`V` is an upper expectile of `Q` over logged actions, so no unseen action is ever valued. The
actor clones logged actions, weighted by `exp(β × advantage)`.
"""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.offline import nets
from qboost_jax.bidders.offline.loop import Algorithm, Step, bellman_target
from qboost_jax.support.pytrees import Tree

_EXPECTILE = 0.7
_BETA = 10.0
_LARGEST_WEIGHT = 100.0


def _init(key: jax.Array, features: int) -> Tree:
    actor, value, critics = jax.random.split(key, 3)
    return {
        "actor": nets.new_mlp(actor, features, 1),
        "value": nets.new_mlp(value, features, 1),
        "critics": nets.new_critics(critics, features),
    }


def _loss(networks: Tree, step: Step) -> jax.Array:
    batch = step.batch
    logged_q = nets.q_values(step.target["critics"], batch.states, batch.actions).min(axis=0)
    advantage = logged_q - nets.mlp(networks["value"], batch.states)[:, 0]
    value_loss = jnp.abs(_EXPECTILE - (advantage < 0)) * advantage**2

    target = bellman_target(batch, nets.mlp(step.frozen["value"], batch.next_states)[:, 0])
    critic_loss = (nets.q_values(networks["critics"], batch.states, batch.actions) - target) ** 2

    weight = jnp.minimum(jnp.exp(_BETA * jax.lax.stop_gradient(advantage)), _LARGEST_WEIGHT)
    actor_loss = weight * (nets.act(networks["actor"], batch.states) - batch.actions) ** 2
    return value_loss.mean() + critic_loss.mean() + actor_loss.mean()


IQL = Algorithm(_init, _loss)
