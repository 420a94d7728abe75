"""What `inspect` works out: how a log reads, its platform's rule, and the flags for both."""

import dataclasses
import glob
import os
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.auction.formats import Auction
from qboost_jax.bidders import cpa
from qboost_jax.errors import InputError
from qboost_jax.evaluation.platform.exposure import exposure_of
from qboost_jax.evaluation.platform.replay import CHARGED, MULTIPLIED, NEAR, Rule
from qboost_jax.evaluation.platform.rule_search import find_rule
from qboost_jax.evaluation.platform.survey import survey
from qboost_jax.experiment import days
from qboost_jax.experiment.settings import BUDGET_SCALE, LOGS
from qboost_jax.logs import schema
from qboost_jax.logs.order import Repeated
from qboost_jax.logs.reader import Log, open_log
from qboost_jax.logs.schema import options_of
from qboost_jax.market.blocks import Layout
from qboost_jax.market.rules import in_words, market_of
from qboost_jax.reports.inspection import Inspection
from qboost_jax.support.settings import Settings

_PASSED_ON = (*(each.name for each in LOGS), BUDGET_SCALE.name, "value_units", "budget_rule")
_SEVERAL_ADS = (
    "a campaign holds several slots of one request, so each of its rows is read as an ad "
    "(--duplicate_bids=all)"
)


class _Read(NamedTuple):
    settings: Settings
    log: Log


def _read(settings: Settings) -> _Read:
    options = dataclasses.replace(options_of(settings), outcomes=True)
    return _Read(settings, open_log(settings.log, settings.budget_scale, options))


def _shows_several_ads(log: Log) -> bool:
    """Whether some campaign won twice in a request, though no slot was sold twice."""
    periods = [sales() for sales in log.sales.values()]

    def repeats(field: str) -> bool:
        pairs = ([x.impressions, np.nan_to_num(getattr(x, field))] for x in periods)
        return any(np.unique(pair, axis=1).shape != np.shape(pair) for pair in pairs)

    return repeats("advertisers") and not repeats("slots")


def _opened(settings: Settings) -> _Read:
    """With every row as an ad, where the log's winners leave no other reading."""
    refusal = None
    try:
        as_asked = _read(settings)
        has_ads = settings.duplicate_bids == "all" or schema.AD in as_asked.log.columns
        if has_ads or as_asked.log.is_converted or not _shows_several_ads(as_asked.log):
            return as_asked
    except Repeated as error:
        refusal = error
    settings, log = _read(settings.replace(duplicate_bids="all"))
    if refusal and not _shows_several_ads(log):
        raise refusal
    return _Read(settings, dataclasses.replace(log, assumptions=(*log.assumptions, _SEVERAL_ADS)))


def _columns_for(rule: Rule, log: Log) -> dict[str, str]:
    """What `--columns` must add, for a quality that multiplies."""
    if (column := {MULTIPLIED: schema.WEIGHT, CHARGED: schema.BID}.get(rule.quality)) is None:
        return {}
    factors = (log.columns.get(name) for name in (column, schema.QUALITY))
    return {column: "*".join(filter(None, factors)), schema.QUALITY: ""}


def _anywhere(pattern: str) -> str:
    """A path or a glob that holds in any working folder."""
    pattern = os.path.expanduser(pattern)
    here = os.getcwd() if os.path.exists(pattern) else glob.escape(os.getcwd())
    return os.path.normpath(os.path.join(here, pattern))


def _flags(settings: Settings, log: Log, rule: Rule) -> dict[str, Any]:
    flags = {"value_units": "money"} | {
        k: settings.given[k] for k in _PASSED_ON if k in settings.given
    }
    flags["log"] = list(map(_anywhere, settings.log))
    flags |= {"campaigns": _anywhere(settings.campaigns)} if settings.campaigns else {}
    found = {} if log.is_converted else {k: x for k, x in log.columns.items() if k == schema.AD}
    if columns := options_of(settings).mapping | found | _columns_for(rule, log):
        flags["columns"] = [f"{ours}={theirs}" for ours, theirs in columns.items()]
    format_ = in_words({"auction": rule.auction}) | {"slots": rule.auction.slots}
    if rule.auction.slots == 1 and rule.auction.pricing != "first_price":
        format_["auction"] = "second_price"
    return flags | format_ | {name: getattr(rule, name) for name in Rule._fields[2:]}


def inspect(settings: Settings) -> Inspection:
    """Its `flags` are None where no rule comes near, or the rule needs the log read otherwise."""
    if not settings.log:
        raise InputError("inspect needs --log")
    has_weights = bool(settings.slot_weights)
    if "auction" not in settings.given:
        settings = settings.replace(auction="gsp")  # So that slots may be given without it.
    market_of(settings, cpa.cpa())  # Before a long log is read.
    settings, log = _opened(settings)
    days.check_squash(settings, log)
    settings = days.ruled(settings, log)
    numbers = {name: settings[name] for name in Rule._fields[2:]}
    rule = Rule(market_of(settings, cpa.cpa()).auction, **numbers)
    found, exposure = find_rule(log, rule), None
    rule, is_usable = rule._replace(xi=rule.xi * log.has_quality), True
    if found and (is_usable := found.fits[0].is_within(NEAR)):
        rule, exposure = found.fits[0].rule, exposure_of(log, found, has_weights)
        rule = rule._replace(auction=Auction(rule.auction.pricing, exposure.weights))

    flags, played, columns = _flags(settings, log, rule), log, _columns_for(rule, log)
    settings = settings.replace(**flags)
    if columns and not log.is_converted:
        played = _read(settings).log
    market = market_of(settings, cpa.logged() if log.has_bids else cpa.cpa())
    periods = [survey(market, played, day, Layout(settings.chunk)) for day in played.days.values()]
    is_usable &= not (columns and log.is_converted)
    return Inspection(log, periods, found, exposure, columns, flags if is_usable else None)
