"""The seven algorithms by name."""

from qboost_jax.bidders.offline.bc import BC
from qboost_jax.bidders.offline.bcq import BCQ
from qboost_jax.bidders.offline.iql import IQL
from qboost_jax.bidders.offline.sac import COMBO, CQL, MOPO
from qboost_jax.bidders.offline.td3_bc import TD3_BC

ALGORITHMS = {
    "bc": BC,
    "iql": IQL,
    "td3_bc": TD3_BC,
    "cql": CQL,
    "bcq": BCQ,
    "mopo": MOPO,
    "combo": COMBO,
}
