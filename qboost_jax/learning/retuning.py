"""Advertisers who adjust the CPA and the budget that they declare, until few gain by moving.

Each finds its way by experiment, so it needs no model of the mechanism. A day is played four times.
In each play, every advertiser takes one corner of a square around its declaration: a higher or
lower CPA, with a higher or lower budget. All take their corners in orders of their own, so rivals'
trials cancel on average, and one play informs everyone. After a round of days, each steps up the
slopes that it is sure of. Once few still gain, the square shrinks.

Meanwhile the platform sees who pauses with money left, and methods are told where they did.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.auction.candidate_budgets import NEVER
from qboost_jax.bidders.base import Bidder
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError, check_choice
from qboost_jax.market.accounts import Accounts, accounts, check_finite
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.day import plays_at_once, settle_day
from qboost_jax.market.rules import Declared, Market
from qboost_jax.market.traffic import Day
from qboost_jax.support import pytrees
from qboost_jax.support.threads import side_by_side

AIMS = ("conversions", "profit")
#: The share of its spend that an advertiser lets pass its true limits.
TOLERANCE = 0.01
#: It has settled once no more than this share of the advertisers gain by moving.
FEW = 0.05
HIGHEST_FACTOR, _LOWEST_FACTOR = 4.0, 0.1
_PENALTY = 20.0  # On money past the true ROI limit: more than any lie could win with it.
_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_WIDTHS = (0.16, 0.08, 0.04, 0.02, 0.01)  # From the square's centre to a side, in log CPA.
_SHAPE = np.array([[1], [5.0]])  # A budget matters less than a CPA, so it moves further.
_ROUND_DAYS, _FEWEST_ROUNDS, _MOST_ROUNDS = 12, 5, 10  # The rounds are for each width.
_WORTH_A_MOVE = 0.005  # Of an advertiser's value.


class Patience(NamedTuple):
    """How long advertisers search."""

    widths: Sequence[float]
    round_days: int
    most_rounds: int  # at each width


def brief(effort: float) -> Patience:
    """For fitting, which re-tunes many times. It takes a fifth of the plays, or less."""
    return Patience((0.16, 0.06), max(round(6 * effort), 2), _FEWEST_ROUNDS)


class Retuned(NamedTuple):
    """A market after re-tuning.

    Attributes:
      moving: the share of the advertisers who still gained by a small move in the last round.
    """

    market: Market
    rounds: int
    moving: float

    @property
    def factors(self) -> np.ndarray:
        """`[2, advertisers]`: the declared CPAs and budgets, over the true ones."""
        assert self.market.declared is not None
        return np.array(self.market.declared[:2])

    @property
    def seen_pausing(self) -> np.ndarray:
        """`[advertisers]`: who the platform saw pause before its declared budget was spent."""
        assert self.market.declared is not None
        return self.market.declared.seen_pausing


class Payoff(NamedTuple):
    """A day's, by each advertiser's true terms; all in money."""

    value: np.ndarray  # of its conversions
    spend: np.ndarray
    excess: np.ndarray  # spend past the day's budget or ROI limit

    @classmethod
    def of(cls, totals: Accounts) -> "Payoff":
        return cls(totals.worth, totals.spend, totals.excess)

    def towards(self, aim: str) -> np.ndarray:
        excess = np.maximum(self.excess - TOLERANCE * self.spend, 0)
        return self.value - (aim == "profit") * self.spend - _PENALTY * excess


def declaring(
    market: Market, factors: np.ndarray, seen_pausing: np.ndarray | None = None
) -> Market:
    """With `[2, advertisers]` factors on CPAs and budgets. Nobody spends past its true budget."""
    cpas, budgets = factors.astype(np.float32)
    seen = np.zeros(len(cpas), bool) if seen_pausing is None else seen_pausing
    return market.replace(declared=Declared(cpas, budgets, np.True_, seen))


@dataclasses.dataclass
class _Advertisers:
    market: Market
    method: BoostMethod
    aim: str
    days: Iterator[Packed]
    levels: np.ndarray  # [2, n] the logarithms of their factors
    highest: np.ndarray  # [2, 1] likewise
    rng: np.random.Generator
    patience: Patience
    remembers: bool  # the platform, who pauses
    seen_pausing: np.ndarray  # [n]
    last_step: np.ndarray | float = 0.0

    def _within_bounds(self, levels: np.ndarray) -> np.ndarray:
        return np.clip(levels, np.log(_LOWEST_FACTOR), self.highest)

    def _play(self, day: Packed, move: np.ndarray) -> np.ndarray:
        factors = np.exp(self._within_bounds(self.levels + move))
        market = declaring(self.market, factors, self.seen_pausing)
        check_finite("the method", run := settle_day(market, self.method, day))
        payoff = Payoff.of(accounts(market, day, run))
        paused = (np.asarray(run.state.live.cutoffs) != NEVER) & (factors[1] > 1)
        return np.array([payoff.towards(self.aim), payoff.value, paused])

    def _experiment(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a step up to each side gains on each day, `[days, 2, n]`; and the mean value won."""
        days = list(itertools.islice(self.days, self.patience.round_days))
        count = self.levels.shape[1]
        in_order = np.tile(np.arange(len(_CORNERS))[:, None], (len(days), 1, count))
        signs = np.swapaxes(_CORNERS[self.rng.permuted(in_order, axis=1)], 2, 3)
        tasks = [
            (day, sides * x) for day, corners in zip(days, signs, strict=True) for x in corners
        ]
        played = side_by_side(lambda task: self._play(*task), tasks, plays_at_once(days[0]))
        payoffs, values, paused = np.split(np.reshape(played, (*signs.shape[:2], 3, -1)), 3, axis=2)
        self.seen_pausing = self.seen_pausing | (self.remembers & paused.any(axis=(0, 1, 2)))
        return (payoffs * signs).mean(axis=1), values.mean(axis=(0, 1, 2))

    def _take_a_round(self, sides: np.ndarray) -> float:
        """Gives the share of the winners who gained by going on. One who turns back has arrived."""
        gains, value = self._experiment(sides)
        gain, variance = gains.mean(axis=0), gains.var(axis=0, ddof=1) / len(gains)
        certainty = np.maximum(1 - variance / np.maximum(gain**2, 1e-300), 0)
        step = self._within_bounds(self.levels + sides * np.sign(gain) * certainty) - self.levels
        gained = np.abs(gain) - 2 * np.sqrt(variance) > _WORTH_A_MOVE * value
        moving = (gained & (step * self.last_step > 0)).any(axis=0)
        self.levels, self.last_step = self.levels + step, step
        return float(moving.sum() / max((value > 0).sum(), 1))

    def settle(self, width: float, on_round: Callable[[], None]) -> tuple[int, float]:
        """Gives the rounds taken, and the share who were still moving."""
        for rounds in range(1, self.patience.most_rounds + 1):
            moving = self._take_a_round(width * _SHAPE)
            on_round()
            if rounds >= _FEWEST_ROUNDS and moving <= FEW:
                break
        # Many swing from side to side of their best.
        self.levels = self.levels - self.last_step / 2
        return rounds, moving


def check_reacts(bidder: Bidder) -> None:
    if bidder.logged:
        raise InputError("logged bids cannot be re-tuned; --bidders=paced starts from them")


def retune(
    market: Market,
    method: BoostMethod,
    days: Sequence[Day | Packed],
    aim: str,
    max_declared_budget: float = HIGHEST_FACTOR,
    on_round: Callable[[], None] = lambda: None,
    pause_memory: bool = True,
    patience: Patience | None = None,
) -> Retuned:
    """Lets every advertiser adjust what it declares under `method`, starting from the truth.

    Args:
      days: to experiment on, again and again. Evaluate on others.
      aim: `conversions` within its true CPA, or `profit`.
      max_declared_budget: as a multiple of the true one.
      pause_memory: methods are told where campaigns were seen to pause.
      patience: by default, they search until few still gain.
    """
    check_choice("aim", aim, AIMS)
    check_reacts(market.bidder)
    if not days:
        raise InputError("re-tuning needs earlier days to experiment on; evaluate fewer of them")
    packed = [day if isinstance(day, Packed) else pack(day) for day in days]
    patience = patience or Patience(_WIDTHS, _ROUND_DAYS, _MOST_ROUNDS)
    advertisers = _Advertisers(
        market,
        pytrees.on_device(method),
        aim,
        itertools.cycle(packed),
        np.zeros((2, len(packed[0].terms.cpas))),
        np.log([[HIGHEST_FACTOR], [max_declared_budget]]),
        np.random.default_rng(int(market.seed)),
        patience,
        pause_memory,
        np.zeros(len(packed[0].terms.cpas), bool),
    )
    rounds, moving = zip(*(advertisers.settle(x, on_round) for x in patience.widths), strict=True)
    answered = declaring(market, np.exp(advertisers.levels), advertisers.seen_pausing)
    return Retuned(answered, sum(rounds), moving[-1])
