"""How each method with a network is trained."""

from qboost_jax.boosts import methods
from qboost_jax.boosts.qboost_robust import qboost_robust
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.budget_learner import BudgetLearner, RobustLearner
from qboost_jax.learning.learner import Learner


def learner_of(name: str) -> Learner:
    """Refuses a method without a network."""
    if methods.trained(name) is qboost_robust:
        return RobustLearner()
    variant = methods.QBOOSTS.get(methods.parse(name).base)
    return Algorithm1(variant) if variant else BudgetLearner()
