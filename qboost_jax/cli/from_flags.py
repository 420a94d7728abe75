"""Builds markets and studies from flags."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.auction.clearing import Auction, usual_weights
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import cpa
from qboost_jax.cli.days import Days
from qboost_jax.cli.flag_groups import INCIDENTAL
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.learning.study import Study
from qboost_jax.learning.training import schedule_for
from qboost_jax.market.blocks import Layout
from qboost_jax.market.populations import check_names
from qboost_jax.market.rules import Market, make_market
from qboost_jax.market.traffic import Day
from qboost_jax.pytrees import Tree
from qboost_jax.storage.populations import make_bidders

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


def check_early(flags: FlagValues) -> None:
    """Refuses bad flags before a long log is read."""
    config_of(flags)
    study_of(flags, market_of(flags), (), Layout())
    if flags.bidders is not None:
        check_names(flags.bidders)
    check_floors([flags.revenue_floor, *parsed(flags, "frontier_floors", float)])


def check_floors(floors: Sequence[float | None]) -> None:
    for floor in floors:
        if floor is not None and not 0 <= floor <= 2:
            raise InputError(
                f"a revenue_floor is a share between 0 and 2, such as 0.95; got {floor}"
            )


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
    eval_days: Sequence[Day]
    config: dict[str, Any]
    earlier_day: Day  # that bidders plan on
    assumptions: tuple[str, ...] = ()  # made in reading a log


def experiment_of(flags: FlagValues, days: Days, layout: Layout) -> Experiment:
    flags["bidders"].value = flags.bidders or ("logged" if days.has_bids else "cpa")
    if flags.bidders == "logged" and not days.has_bids:
        raise InputError("--bidders=logged needs a --log with a bid column")
    if "online_lp" in flags.bidders and days.earlier.name in [
        day.name for day in days.evaluation[:1]
    ]:
        say(f"warning: online_lp plans on period {days.earlier.name}, which is also evaluated")
    bidder = make_bidders(flags.bidders, days.earlier, flags.bidder_dir, flags.auctionnet_dir)
    config = config_of(
        flags,
        eval_days=[day.name for day in days.evaluation],
        log_digest=days.digest,
        bidder_digest=bidder_digest(flags, bidder),
    )
    study = study_of(flags, market_of(flags, bidder), days.train, layout)
    return Experiment(study, days.evaluation, config, days.earlier, days.assumptions)
