"""Sets `qb.retune` beside two searches in which one advertiser moves at a time.

python examples/retuning_check.py runs/robust
"""

import itertools
import sys
from collections.abc import Sequence

import numpy as np

import qboost_jax as qb
from qboost_jax.learning.retuning import AIMS, Payoff, declaring
from qboost_jax.market.accounts import Accounts, accounts
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.day import settle_day
from qboost_jax.reports.tables import Table
from qboost_jax.support.pytrees import on_device
from qboost_jax.support.threads import side_by_side

COARSE = np.array([(factor, 1) for factor in (1, 0.8, 0.9, 1.1, 1.2)])
GRID = np.array(list(itertools.product(np.geomspace(0.3, 1.2, 36), np.geomspace(0.5, 4, 7))))


class Game:
    """Advertisers with one aim, under one method."""

    def __init__(self, market: qb.Market, method: qb.BoostMethod, aim: str) -> None:
        self.market, self.method, self.aim = market, on_device(method), aim

    def play(self, factors: np.ndarray, days: Sequence[Packed]) -> list[Accounts]:
        market = declaring(self.market, factors)
        return [accounts(market, day, settle_day(market, self.method, day)) for day in days]

    def payoffs(
        self, factors: np.ndarray, days: Sequence[Packed], who: int, options: np.ndarray
    ) -> np.ndarray:
        """Of one advertiser, for each of its `options`."""

        def payoff(option: np.ndarray) -> float:
            moved = factors.copy()
            moved[:, who] = option
            return sum(Payoff.of(x).towards(self.aim)[who] for x in self.play(moved, days))

        return np.array(side_by_side(payoff, options))

    def in_turn(self, days: Sequence[Packed], exhaustive: bool) -> np.ndarray:
        """Three rounds of best responses: on the whole grid, or among four factors on the CPA."""
        factors = np.ones((2, len(days[0].terms.cpas)))
        for _, who in itertools.product(range(3), range(factors.shape[1])):
            options = np.vstack([factors[:, who], GRID]) if exhaustive else factors[:, who] * COARSE
            factors[:, who] = options[self.payoffs(factors, days, who, options).argmax()]
        return factors

    def cells(self, factors: np.ndarray, days: Sequence[Packed], moves: np.ndarray) -> list[str]:
        """Totals a day; then what each gets over the truth and could still get, in % of value."""
        totals, over_truth, left = self.play(factors, days), 0.0, 0.0
        for who, own in enumerate(factors.T):
            others = moves if moves is GRID else own * moves
            found = self.payoffs(factors, days, who, np.vstack([own, (1, 1), others]))
            over_truth, left = over_truth + found[0] - found[1], left + found.max() - found[0]
        sums = np.sum([(x.welfare, x.revenue, x.worth.sum(), x.surplus) for x in totals], axis=0)
        shares = (f"{100 * x / sums[2]:.1f}" for x in (over_truth, left))
        return [*(f"{x / len(days):,.1f}" for x in sums), *shares]


def main(policy: str) -> None:
    methods = {"policy": qb.load_policy(policy).method, "no_boost": qb.baseline("no_boost")}
    near = np.array([(0.9, 1), (0.96, 1), (1.04, 1), (1.1, 1), (1, 0.8), (1, 1.25), (1, 2)])
    header = ["welfare", "revenue", "value", "surplus", "over the truth %", "still to gain %"]
    for advertisers, impressions in ((4, 3000), (48, 20_000)):
        is_small, rows = advertisers == 4, []
        earlier, unseen = (
            list(map(pack, qb.AuctionNetDays(numbers, impressions, advertisers)))
            for numbers in (range(168, 200), range(2001, 2011))
        )
        market = qb.make_market(
            qb.make_bidders("paced", earlier[0].day), value_units="money", value_noise=0.1,
            quality_dynamics="static", forecast="last_tick",
        )  # fmt: skip
        if is_small:  # Both search the days that judge them, so that only the searches differ.
            earlier = unseen = earlier[-12:]
        for (name, method), aim in itertools.product(methods.items(), AIMS):
            game = Game(market, method, aim)
            found = {"ours": qb.retune(market, method, earlier, aim).factors}
            if is_small:
                found["exhaustive"] = game.in_turn(earlier, exhaustive=True)
            else:
                found["prepaid"] = qb.retune(market, method, earlier, aim, 1).factors
                found["coarse"] = game.in_turn(earlier[-3:], exhaustive=False)
            for search, factors in found.items():
                cells = game.cells(factors, unseen, GRID if is_small else near)
                rows.append([f"{name}, {aim}: {search}", *cells])
        print(Table([f"{advertisers} advertisers", *header], rows).plain(), end="\n\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
