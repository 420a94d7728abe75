"""Builds markets and studies from flags."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from absl.flags import FlagValues

from qboost_jax.auction.clearing import Auction, usual_weights
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import cpa
from qboost_jax.boosts import methods
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.cli.flag_groups import INCIDENTAL
from qboost_jax.cli.own_code import OwnCode, built_in, is_own
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.evaluation.days import Days
from qboost_jax.evaluation.scores import check_finite
from qboost_jax.evaluation.summary import REFERENCE
from qboost_jax.learning.bench import check_floor
from qboost_jax.learning.study import Study
from qboost_jax.learning.training import schedule_for
from qboost_jax.market.blocks import Layout, stream
from qboost_jax.market.day import run_day
from qboost_jax.market.populations import check_names, names_in
from qboost_jax.market.rules import Market, make_market
from qboost_jax.market.traffic import Day
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.pytrees import Tree, on_device

T = TypeVar("T")


def parsed(flags: FlagValues, name: str, kind: Callable[[str], T]) -> list[T]:
    """A list flag's distinct items, as numbers."""
    try:
        return list(dict.fromkeys(map(kind, getattr(flags, name))))
    except ValueError as error:
        raise InputError(
            f"--{name} must list numbers, got {','.join(getattr(flags, name))}"
        ) from error


def config_of(flags: FlagValues, **more: object) -> dict[str, Any]:
    """The settings that make a run what it is."""
    for name, value in flags.flag_values_dict().items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"--{name} must be a finite number, got {value}")
    return {name: flags[name].value for name in sorted(flags) if name not in INCIDENTAL} | more


def auction_of(flags: FlagValues) -> Auction:
    try:
        weights = [float(weight) for weight in flags.slot_weights]
    except ValueError as error:
        raise InputError(f"--slot_weights must list numbers, got {flags.slot_weights}") from error
    if weights and flags["slots"].present and len(weights) != flags.slots:
        raise InputError(f"--slots={flags.slots}, but --slot_weights lists {len(weights)}")
    weights = weights or list(usual_weights(flags.slots))
    if flags.auction == "second_price" and len(weights) > 1:
        raise InputError("several slots need --auction=gsp, vcg or first_price")
    return Auction(flags.auction.replace("second_price", "gsp"), tuple(weights))


def market_of(flags: FlagValues, bidder: Bidder | None = None, **settings: object) -> Market:
    """Without a bidder, this only checks the flags. `settings` override them."""
    names = (
        "seed", "eta", "xi", "value_units", "budget_rule", "quality_dynamics", "value_noise",
        "value_bias", "forecast", "budget_factor",
    )  # fmt: skip
    given: dict[str, Any] = {name: flags[name].value for name in names if name in flags} | settings
    return make_market(bidder or cpa(), auction=auction_of(flags), **given)


def check_trained(flags: FlagValues) -> None:
    if is_own(flags.method):
        raise InputError(
            f"--method is one of our networks, to train; give --methods={flags.method}"
        )
    methods.trained(flags.method)


def check_early(flags: FlagValues) -> OwnCode:
    """Refuses bad flags before a long log is read, and then loads the code that they name."""
    config_of(flags)
    study_of(flags, market_of(flags), (), Layout())
    for floor in (flags.revenue_floor, *parsed(flags, "frontier_floors", float)):
        check_floor(floor)
    for name in built_in(flags.methods or ()):
        methods.parse(name)
    bidders = [] if flags.bidders is None else names_in(flags.bidders)
    own = OwnCode.named_in(flags.methods or (), bidders)
    check_names(bidders, own.bidders)
    return own


def study_of(flags: FlagValues, market: Market, days: Sequence[Day], layout: Layout) -> Study:
    names = ("learning_rate", "tau_start", "tau_end")
    settings = {name: getattr(flags, name) for name in names}
    if days:
        schedule_for(days, **settings)
    return Study(
        market,
        days,
        **settings,
        gradient_impressions=flags.gradient_impressions,
        fit_days=flags.fit_days,
        max_reserve=flags.max_reserve,
        layout=layout,
        max_cost_rise=flags.max_cost_rise if "max_cost_rise" in flags else None,
        literal_tau=flags.literal_tau,
    )


def bidder_digest(flags: FlagValues, bidders: Tree) -> str | None:
    """Ties a run to the weights that it was given, wherever they are stored."""
    return files.digest(bidders) if flags.bidder_dir or flags.auctionnet_dir else None


@dataclasses.dataclass(frozen=True)
class Experiment:
    """What `train`, `evaluate`, `stress` and `sweep` work on."""

    study: Study
    days: Days
    config: dict[str, Any]
    own: OwnCode

    def method(self, name: str, revenue_floor: float | None) -> BoostMethod:
        own = self.own.methods
        return own[name] if name in own else self.study.method(name, revenue_floor)


def _try_out(own: OwnCode, study: Study, day: Day) -> None:
    """Plays the user's code once, so that a mistake in it shows before any training."""
    trials = own.methods or ({REFERENCE: methods.baseline(REFERENCE)} if own.bidders else {})
    for name, method in trials.items():
        check_finite(name, run_day(study.market, on_device(method), stream(day, study.layout)))


def experiment_of(flags: FlagValues, days: Days, layout: Layout, own: OwnCode) -> Experiment:
    population = flags["bidders"].value = flags.bidders or days.default_bidders
    if population == "logged" and not days.has_bids:
        raise InputError("--bidders=logged needs a --log with a bid column")
    if "online_lp" in names_in(population) and days.earlier.name == days.evaluation[0].name:
        say(f"warning: online_lp plans on period {days.earlier.name}, which is also evaluated")
    weights = flags.bidder_dir, flags.auctionnet_dir
    (bidder,) = make_populations([population], days.earlier, *weights, own=own.bidders).values()
    config = config_of(
        flags,
        eval_days=[day.name for day in days.evaluation],
        log_digest=days.digest,
        bidder_digest=bidder_digest(flags, bidder),
        **own.config,
    )
    study = study_of(flags, market_of(flags, bidder), days.train, layout)
    _try_out(own, study, days.evaluation[0])
    return Experiment(study, days, config, own)
