"""MOPO (Yu et al., 2020): SAC on model rollouts whose rewards are cut by the model's doubt."""

import jax

from qboost_jax.bidders.offline import dynamics, sac
from qboost_jax.bidders.offline.loop import Algorithm, Step
from qboost_jax.support.pytrees import Tree

_PENALTY = 0.3
_LOGGED_ROWS = 64


def _loss(networks: Tree, step: Step) -> jax.Array:
    rollout_key, sac_key = jax.random.split(step.key)
    imagined, uncertainty = dynamics.rollouts(step, rollout_key)
    imagined = imagined._replace(rewards=imagined.rewards - _PENALTY * uncertainty)
    return sac.loss(
        networks, step, dynamics.with_logged(imagined, step.batch, _LOGGED_ROWS), sac_key
    )


MOPO = Algorithm(sac.init, _loss, prepare=dynamics.fit_model)
