"""Which days are trained on and which evaluated, of a generated market or of a log."""

import functools
import logging
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from qboost_jax import compat
from qboost_jax.errors import InputError
from qboost_jax.experiment.settings import BUDGET_SCALE, LOGS, SIZES, market_in
from qboost_jax.logs.schema import CLICK, FLOOR, SLOTS, WEIGHT, options_of
from qboost_jax.market import marketplace, traffic
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.periods import GeneratedPeriods
from qboost_jax.market.traffic import Day
from qboost_jax.market.varied import VariedDays
from qboost_jax.market.varied_traits import traits
from qboost_jax.serving.policy import Policy
from qboost_jax.support.settings import Settings

if TYPE_CHECKING:
    from qboost_jax.logs.log import Log

_log = logging.getLogger(__name__)

EVAL_DAYS = range(501, 511)
_MOST_DAYS = 100_000
_SOURCES: dict[str, Callable[..., Sequence[Day]]] = {
    "auctionnet": AuctionNetDays, "marketplace": marketplace.MarketplaceDays, "varied": VariedDays,
}  # fmt: skip


class Days(NamedTuple):
    train: Sequence[Day]
    evaluation: Sequence[Day]
    earlier: Day  # that bidders plan on
    seen: Sequence[str] = ()  # evaluation days that a stored policy was trained on
    digest: str | None = None  # of a log
    of_log: Mapping[str, Any] = MappingProxyType({})  # what `results.json` says of it
    log: "Log | None" = None


def _numbers(items: Sequence[object]) -> list[int]:
    numbers: list[int] = []
    for item in items:
        found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", str(item))
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= _MOST_DAYS:
            raise InputError(f"--eval_days takes days such as 501,502 or 501-520, got {item!r}")
        numbers += span
    return list(dict.fromkeys(numbers))


def sized(settings: Settings) -> Settings:
    """With the market's own sizes where none is given. A log replaces the market of a preset."""
    if settings.log:
        return settings.replace(market=None, market_seed=None, candidates=None)
    if settings.market != "marketplace" and settings.candidates != marketplace.CANDIDATES:
        raise InputError("--candidates applies to --market=marketplace")
    if settings.market == "varied":
        own = traits(settings.market_seed).campaigns
        if "advertisers" in settings.given and settings.advertisers != own:
            raise InputError("--market_seed sets the number of advertisers in a varied market")
        settings = settings.replace(advertisers=own)
    elif settings.market_seed:
        raise InputError("--market_seed applies to --market=varied")
    for each in (BUDGET_SCALE, *(x for x in LOGS if x.name != "period_days")):
        if each.name in settings.given and settings.stored(each.name) != each.default:
            raise InputError(f"--{each.name} applies to a --log, not to generated days")
    return settings.replace(**SIZES[settings.market] | settings.given)


def ruled(settings: Settings, log: "Log") -> Settings:
    """With the log's own periods, and as many slots as its requests have unless that is given."""
    settings, most = settings.replace(period_days=log.period_days), log.outline.most_slots or 1
    if most == 1 or settings.given.keys() & {"slots", "slot_weights"}:
        return settings
    return settings.replace(slots=most, auction=settings.auction.replace("second_price", "gsp"))


def check_squash(settings: Settings, log: "Log | None") -> None:
    if settings.squash != 1 and (log is None or log.outline.log_click is None):
        raise InputError(f"--squash needs a --log with click rates, in the column {CLICK}")


def generated(settings: Settings, trains: bool, policies: Sequence[Policy] = ()) -> Days:
    """Trains on the first days. With `trains`, the evaluation days must be others."""
    market, train_days = settings.get("market", "auctionnet"), settings.train_days
    sizes = {name: settings[name] for name in SIZES[market]}
    if market == "auctionnet" and not traffic.fits_dense(**sizes):
        raise InputError(f"{traffic.too_wide(**sizes)}; --market=marketplace has no such limit")
    numbers = _numbers(settings.eval_days or EVAL_DAYS)
    if trains and min(numbers) < train_days:
        raise InputError(
            f"evaluation day {min(numbers)} is also a training day (0 to {train_days - 1}); "
            "change --eval_days or --train_days"
        )
    earlier = min(set(range(len(numbers) + 1)) - set(numbers))
    generate: Callable[..., Sequence[Day]] = functools.partial(_SOURCES[market], **sizes)
    if (length := settings.get("period_days", 1)) > 1:
        generate = functools.partial(GeneratedPeriods, source=generate, length=length)
    others: Sequence[int] = range(train_days)
    if min(numbers) < train_days:
        others = sorted({*others} - {*numbers})
    train, evaluation, (first,) = map(generate, (others, numbers, [earlier]))
    known = [
        trained.get("train_days", 0)
        for trained in (policy.settings for policy in policies)
        if market_in(trained) == market_in(settings) and not trained.get("log_digest")
    ]
    return Days(train, evaluation, first, [str(x) for x in numbers if x < max(known, default=0)])


def _trained_on(policy: Policy, log: "Log", settings: Settings) -> Collection[str]:
    """The log's periods that `policy` has seen, also if the log has since grown."""
    trained = policy.settings
    if (periods := trained.get("train_periods")) is not None:
        same = functools.partial(math.isclose, rel_tol=1e-5)
        named = (day for day in log.days.values() if day.name in periods)
        return [day.name for day in named if all(map(same, day.fingerprint, periods[day.name]))]
    if trained.get("log_digest") == log.digest or compat.read_otherwise(settings, log, trained):
        return log.days.keys() - set(trained.get("eval_days", ()))
    return ()


def read(settings: Settings) -> "Log":
    from qboost_jax.logs.reader import Log, read_log
    from qboost_jax.logs.spans import spanning

    if isinstance(settings.log[0], Log):
        return spanning(settings.log[0], settings.period_days, settings.changed_terms)
    _log.info("reading the log")
    one, *more = settings.log
    return read_log(settings.log if more else one, settings.budget_scale, options_of(settings))


def logged(
    settings: Settings, trains: bool, policies: Sequence[Policy], earlier_run: Mapping[str, Any]
) -> Days:
    """By default it evaluates what no policy has seen: the last such period if a method learns.

    The other periods are repeated for at least `train_days`. `earlier_run` is the config of the
    run that the output folder holds.
    """
    log = read(settings)
    seen = {name for policy in policies for name in _trained_on(policy, log, settings)}
    unseen = [name for name in log.days if name not in seen] or list(log.days)
    names = unseen[-1:] if trains and not seen else unseen
    if settings.eval_days:
        spans = (
            _numbers([x]) if x not in log.days and re.fullmatch(r"\d+-\d+", x) else [x]
            for x in settings.eval_days
        )
        names = list(dict.fromkeys(log.period(str(x)).name for span in spans for x in span))
    elif len(unseen) < len(log.days):
        _log.info("evaluating the periods that the policy has not seen: %s", ", ".join(names))
    rest = [day for name, day in log.days.items() if name not in names]
    if trains and not rest:
        raise InputError(
            f"no period is left to train or fit on: the log has {', '.join(log.days)}, and all are "
            "evaluated. Give more periods, or fewer in --eval_days"
        )
    digest = log.digest
    is_other = earlier_run.get("log_digest") != digest
    if is_other and (fault := compat.read_otherwise(settings, log, earlier_run)):
        digest = earlier_run["log_digest"]
        advice = "for corrected results, choose another --out_dir"
        _log.warning("what %s holds so far %s; %s", settings.out_dir, fault, advice)
    evaluated = [log.days[name] for name in names]
    return Days(
        rest * -(-settings.train_days // len(rest)) if rest else [],
        evaluated,
        (rest or evaluated)[0],
        [name for name in names if name in seen],
        digest,
        {
            "assumptions": log.assumptions,
            "quality_is_logged": log.has_quality,
            "has_bids": log.has_bids,
            "rule_columns": [name for name in (FLOOR, WEIGHT, SLOTS) if name in log.columns],
        },
        log,
    )
