"""The paper's statements as pure functions. docs/theory.md gives the verdicts and their proofs.

Every checker returns a `Check`, works under `jit` and `vmap`, and takes
`[impressions, advertisers]` arrays.
"""

from qboost_jax.theory.check import Check, Instance
from qboost_jax.theory.efficiency import (
    boost_bound,
    boost_necessity,
    budget_aware_bound,
    efficiency_theorem,
    worst_case_necessity,
)
from qboost_jax.theory.game import Game, play
from qboost_jax.theory.ogd import ogd_step_size, ogd_temperature, projected_ogd
from qboost_jax.theory.regret import (
    dynamic_regret,
    gradient_norm,
    path_variation,
    projected_gradient_norm,
    static_regret,
    welfare_gap,
    windowed_regret,
)
from qboost_jax.theory.surrogate import smoothness, surrogate_gap

__all__ = [
    "Check",
    "Game",
    "Instance",
    "boost_bound",
    "boost_necessity",
    "budget_aware_bound",
    "dynamic_regret",
    "efficiency_theorem",
    "gradient_norm",
    "ogd_step_size",
    "ogd_temperature",
    "path_variation",
    "play",
    "projected_gradient_norm",
    "projected_ogd",
    "smoothness",
    "static_regret",
    "surrogate_gap",
    "welfare_gap",
    "windowed_regret",
    "worst_case_necessity",
]
