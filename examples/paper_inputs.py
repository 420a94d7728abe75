"""Why the published network learns little: changes the units of its inputs, one at a time.

    python examples/paper_inputs.py [BIDDERS]

Each variant trains at several learning rates. The best on day 820 is then played on other days.
"""

import sys

import jax
import jax.numpy as jnp

import qboost_jax as qb
from qboost_jax.boosts.network import Network, init_network, raw_boosts
from qboost_jax.boosts.qboost import Scales
from qboost_jax.errors import Diverged
from qboost_jax.evaluation.summary import summarise

SIZE, TAU = 10_000, 0.03
#: Factors on value, quality, budget and time; the optimiser; the training days. A factor of 50
#: gives the budgets of a full-size day.
VARIANTS = {
    "as published": ((1, 1, 50, 1), "sgd", 32),
    "budgets near 1": ((1, 1, 0.02, 1), "sgd", 32),
    "values near 1": ((2000, 2000, 50, 1), "sgd", 32),
    "both near 1": ((2000, 2000, 0.02, 1), "sgd", 32),
    "as published, with Adam": ((1, 1, 50, 1), "adam", 500),
}
RATES = {"sgd": (0.005, 0.05, 0.5, 5, 50), "adam": (0.001, 0.01, 0.1)}


def variant(factors: tuple[float, ...], optimiser: str) -> qb.Algorithm1:
    def apply(weights: dict, features: jax.Array, dropout: jax.Array | None) -> jax.Array:
        return raw_boosts(weights, features * jnp.array(factors)[:, None, None], dropout)

    return qb.Algorithm1(Network(init_network, apply), None, optimiser, scales=Scales(literal=True))


def main(population: str = "iql") -> None:
    days = [qb.auctionnet_day(number, SIZE) for number in range(500)]
    market = qb.make_market(qb.make_bidders(population, days[0]), budget_rule="tick")
    chosen = {"no_boost": qb.baseline("no_boost")}
    for name, (factors, optimiser, count) in VARIANTS.items():
        algorithm, trained = variant(factors, optimiser), {}
        for rate in RATES[optimiser]:
            try:
                study = qb.Study(market, days[:count], rate, literal_tau=TAU)
                trained[f"{name}, rate {rate:g}"] = study.method(algorithm)
            except Diverged:
                continue
        checked = qb.evaluate(trained, market, [qb.auctionnet_day(820, SIZE)])
        best = max(trained, key=lambda label: checked[label][0].accounts.welfare)
        chosen[best] = trained[best]
    unseen = [qb.auctionnet_day(number, SIZE) for number in range(2001, 2011)]
    for label, row in summarise(qb.evaluate(chosen, market, unseen)).items():
        efficiency, revenue = row["efficiency"], row["revenue_share"]["mean"]
        print(f"{label:36} efficiency {efficiency:.1%}, revenue {revenue:.0%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
