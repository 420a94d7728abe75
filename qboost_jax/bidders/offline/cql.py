"""Conservative Q-learning (Kumar et al., 2020): SAC whose critics undervalue unseen actions."""

import jax

from qboost_jax.bidders.offline import sac
from qboost_jax.bidders.offline.loop import Algorithm, Step
from qboost_jax.support.pytrees import Tree

_PENALTY = 0.2


def _loss(networks: Tree, step: Step) -> jax.Array:
    sac_key, penalty_key = jax.random.split(step.key)
    penalty = sac.conservative_penalty(networks, step, step.batch.states, penalty_key)
    return sac.loss(networks, step, step.batch, sac_key) + _PENALTY * penalty


CQL = Algorithm(sac.init, _loss)
