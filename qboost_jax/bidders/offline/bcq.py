"""Batch-constrained Q-learning (Fujimoto et al., 2019).

A conditional VAE proposes actions like the logged ones, a second network nudges each by at most
`_REACH`, and the critic picks the best. Bidding decodes fixed latents, so it is deterministic.
"""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.offline import nets
from qboost_jax.bidders.offline.data import Scaler
from qboost_jax.bidders.offline.loop import Algorithm, Step, bellman_target
from qboost_jax.support.pytrees import Tree

_LATENTS = 2
_LATENT_CLIP = 0.5
_REACH = 0.05
_KL_WEIGHT = 0.01  # Twice the variance that the decoder leaves unexplained.
_PROPOSALS = 5
_PESSIMISM = 0.75  # Weight of the lower of the twin critics.


def _init(key: jax.Array, features: int) -> Tree:
    encoder, decoder, nudge, critics = jax.random.split(key, 4)
    return {
        "encoder": nets.new_mlp(encoder, features + 1, 2 * _LATENTS),
        "decoder": nets.new_mlp(decoder, features + _LATENTS, 1),
        "nudge": nets.new_mlp(nudge, features + 1, 1),
        "critics": nets.new_critics(critics, features),
    }


def _propose(decoder: Tree, nudge: Tree, states: jax.Array, latents: jax.Array) -> jax.Array:
    action = nets.act(decoder, nets.joined(states, jnp.clip(latents, -_LATENT_CLIP, _LATENT_CLIP)))
    return jnp.clip(
        action + _REACH * nets.act(nudge, nets.joined(states, action[..., None])), -1, 1
    )


def _loss(networks: Tree, step: Step) -> jax.Array:
    batch, decoder = step.batch, step.frozen["decoder"]
    noise = jax.random.normal(step.key, (_PROPOSALS + 2, len(batch.done), _LATENTS))

    code = nets.mlp(networks["encoder"], nets.joined(batch.states, batch.actions[:, None]))
    mean, log_std = code[:, :_LATENTS], jnp.clip(code[:, _LATENTS:], -4, 2)
    latent = mean + jnp.exp(log_std) * noise[0]
    rebuilt = nets.act(networks["decoder"], nets.joined(batch.states, latent))
    divergence = (0.5 * (mean**2 + jnp.exp(2 * log_std) - 1) - log_std).sum(axis=1)
    vae_loss = jnp.mean((rebuilt - batch.actions) ** 2 + _KL_WEIGHT * divergence)

    options = _propose(decoder, step.target["nudge"], batch.next_states, noise[2:])
    next_q = nets.q_values(step.target["critics"], batch.next_states, options)
    next_q = _PESSIMISM * next_q.min(axis=0) + (1 - _PESSIMISM) * next_q.max(axis=0)
    q = nets.q_values(networks["critics"], batch.states, batch.actions)
    critic_loss = jnp.mean((q - bellman_target(batch, next_q.max(axis=0))) ** 2)

    action = _propose(decoder, networks["nudge"], batch.states, noise[1])
    own_q = nets.q_values(step.frozen["critics"][:1], batch.states, action)
    return vae_loss + critic_loss - own_q.mean()


def _policy(networks: Tree) -> Tree:
    return {
        "decoder": networks["decoder"],
        "nudge": networks["nudge"],
        "critic": networks["critics"][0],
    }


def _apply(params: tuple[Scaler, Tree], raw_features: jax.Array) -> jax.Array:
    scaler, networks = params
    states = scaler.states(raw_features)
    levels = jnp.array([-_LATENT_CLIP, 0, _LATENT_CLIP])
    grid = jnp.stack(jnp.meshgrid(*[levels] * _LATENTS), axis=-1).reshape(-1, 1, _LATENTS)
    options = _propose(networks["decoder"], networks["nudge"], states, grid.repeat(len(states), 1))
    (q,) = nets.q_values([networks["critic"]], states, options)
    return scaler.multipliers(jnp.take_along_axis(options, q.argmax(axis=0)[None], axis=0)[0])


BCQ = Algorithm(_init, _loss, policy=_policy, apply=_apply)
