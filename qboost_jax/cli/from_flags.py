"""Builds days, markets and studies from flags."""

import dataclasses
import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.auction.clearing import Auction
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import cpa
from qboost_jax.cli.flag_groups import INCIDENTAL
from qboost_jax.errors import InputError
from qboost_jax.learning.study import Study
from qboost_jax.learning.training import schedule_for
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.blocks import Layout
from qboost_jax.market.populations import check_names
from qboost_jax.market.rules import Market, make_market
from qboost_jax.market.traffic import Day
from qboost_jax.pytrees import Tree
from qboost_jax.storage.populations import make_bidders

T = TypeVar("T")

_DEFAULT_EVAL_DAYS = range(501, 511)
_MOST_DAYS = 100_000
_MOST_ENTRIES = 500_000_000


def say(message: str) -> None:
    """Standard output is for the result table alone."""
    print(message, file=sys.stderr, flush=True)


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


def log_options(flags: FlagValues) -> Any:  # noqa: ANN401 (its module loads a table library)
    from qboost_jax.logs.schema import Options

    if odd := [item for item in flags.columns if "=" not in item]:
        raise InputError(f"--columns takes OURS=YOURS pairs, got {odd[0]!r}")
    return Options(dict(item.split("=", 1) for item in flags.columns), flags.log_encoding)


def _day_numbers(items: Sequence[str]) -> list[int]:
    numbers: list[int] = []
    for item in items:
        found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= _MOST_DAYS:
            raise InputError(f"--eval_days takes days such as 501,502 or 501-520, got {item!r}")
        numbers += span
    return list(dict.fromkeys(numbers))


class Days(NamedTuple):
    train: Sequence[Day]
    evaluation: Sequence[Day]
    earlier: Day  # whose prices `online_lp` plans on
    has_bids: bool
    digest: str | None  # of a log


def generated_days(flags: FlagValues, trains: bool) -> Days:
    if flags.impressions * flags.advertisers > _MOST_ENTRIES:
        raise InputError(f"impressions × advertisers is over the limit of {_MOST_ENTRIES:,} a day")
    numbers = _day_numbers(flags.eval_days) if flags.eval_days else list(_DEFAULT_EVAL_DAYS)
    if trains and min(numbers) < flags.train_days:
        raise InputError(
            f"evaluation day {min(numbers)} is also a training day (0 to {flags.train_days - 1}); "
            "change --eval_days or --train_days"
        )
    earlier = min(set(range(len(numbers) + 1)) - set(numbers))
    train, evaluation, (first,) = (
        AuctionNetDays(listed, flags.impressions, flags.advertisers)
        for listed in (range(flags.train_days), numbers, [earlier])
    )
    return Days(train, evaluation, first, False, None)


def _logged_days(flags: FlagValues, trains: bool, evaluates_all: bool) -> Days:
    from qboost_jax.logs.reader import read_log

    say("reading the log")
    log = read_log(flags.log, flags.budget_scale, log_options(flags))
    names = list(log.days) if evaluates_all else list(log.days)[-1:]
    if flags.eval_days:
        spans = (
            [x] if x in log.days or not re.fullmatch(r"\d+-\d+", x) else _day_numbers([x])
            for x in flags.eval_days
        )
        names = list(dict.fromkeys(log.period(str(name)).name for span in spans for name in span))
    rest = [day for name, day in log.days.items() if name not in names]
    if trains and not rest:
        raise InputError(
            f"no period is left to train or fit on: the log has {', '.join(log.days)}, and all are "
            "evaluated. Give more periods, or fewer in --eval_days"
        )
    repeats = -(-flags.train_days // len(rest)) if rest else 0
    earlier = rest[0] if rest else log.days[names[0]]
    return Days(
        rest * repeats, [log.days[name] for name in names], earlier, log.has_bids, log.digest
    )


def days_of(flags: FlagValues, trains: bool, evaluates_all: bool = False) -> Days:
    """With `trains`, training days must exist and be apart from the evaluation days."""
    if flags.eval_days == []:
        raise InputError("--eval_days is empty")
    if flags.log:
        return _logged_days(flags, trains, evaluates_all)
    for name in ("budget_scale", "columns", "log_encoding"):
        if flags[name].value != flags[name].default:
            raise InputError(f"--{name} applies to a --log; generated days scale their own budgets")
    return generated_days(flags, trains)


def auction_of(flags: FlagValues) -> Auction:
    try:
        weights = [float(weight) for weight in flags.slot_weights]
    except ValueError as error:
        raise InputError(f"--slot_weights must list numbers, got {flags.slot_weights}") from error
    if weights and flags["slots"].present and len(weights) != flags.slots:
        raise InputError(f"--slots={flags.slots}, but --slot_weights lists {len(weights)}")
    weights = weights or [
        [1, 0.8, 0.6][min(s, 2)] * 0.75 ** max(s - 2, 0) for s in range(flags.slots)
    ]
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
    for floor in (flags.revenue_floor or 0, *parsed(flags, "frontier_floors", float)):
        if not 0 <= floor <= 2:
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
    return Experiment(study, days.evaluation, config, days.earlier)
