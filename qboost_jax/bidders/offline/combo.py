"""COMBO (Yu et al., 2021): SAC on logs and model rollouts, with rollout values held down."""

import jax

from qboost_jax.bidders.offline import dynamics, sac
from qboost_jax.bidders.offline.loop import Algorithm, Step
from qboost_jax.support.pytrees import Tree

_PENALTY = 0.1
_LOGGED_ROWS = 192


def _loss(networks: Tree, step: Step) -> jax.Array:
    rollout_key, sac_key, penalty_key = jax.random.split(step.key, 3)
    imagined, _ = dynamics.rollouts(step, rollout_key)
    batch = dynamics.with_logged(imagined, step.batch, _LOGGED_ROWS)
    penalty = sac.conservative_penalty(networks, step, imagined.states, penalty_key)
    return sac.loss(networks, step, batch, sac_key) + _PENALTY * penalty


COMBO = Algorithm(sac.init, _loss, prepare=dynamics.fit_model)
