"""What a heading's name suggests that its column holds."""

import re
from collections.abc import Iterable

from qboost_jax.logs import schema

#: Headings and partition keys that mean a day.
DAYS = ("date", "day", "dt", "ds", "period")
ABOVE_A_DAY = ("year", "month", "week")
#: One request may auction several of these, each on its own.
PLACEMENT = "placement"
_DAY_KEY = rf"(?i:(.*[_-])?({'|'.join(DAYS)}))|.*[a-z](Date|Day)"
#: Patterns for a heading's key, the likeliest first.
_LOOKS = {
    schema.TIME: (r"\w*timestamp\w*|ts(ms|us|ns)?|\w*(time|epoch)(utc|s|ms|us|ns)?", r"createdat"),
    schema.TICK: (r"tick\w*|(time)?step|hour",),
    schema.PERIOD: ("|".join(DAYS), r"(event|log|bid|auction|request|report)(date|day)"),
    schema.IMPRESSION: (r"(auction|req(uest)?|search|imp(ression)?|query|pv)(id|uuid|key)?", "id"),
    PLACEMENT: (r"(imp|tag|zone|slot)id|(adunit|placement)(id|code|name|path)?",),
    schema.ADVERTISER: (
        r"(campaign|lineitem|flight)(id|name)?",
        r"(advertiser|vendor|bidder|buyer|seat|ad)(id|name|code)?",
    ),
    schema.CATEGORY: (r"(category|vertical|industry)(id|name)?",),
    schema.BID: (
        r"(final|max|effective|adjusted)?bid(price|amount|value)?(cpm|cpc|micros|usd)?",
        r"e?cpm|(max)?cpc|price\w*",
    ),
    schema.P_VALUE: (r"p?(conv|conversion)(prob|probability|rate)|prob|probability|pconv",),
    schema.BUDGET: (r"(daily|day)?(budget|cap)(micros|usd|amount)?",),
    schema.CPA: (r"(t|target)?cpa(target|goal|micros|usd)?",),
    schema.WON: (r"won|(is)?win(ner|status)?|selected",),
    schema.SLOT: (r"slot|position",),
    schema.COST: (r"(paid|pay|paying|win|clearing|charged)(price|cpm|cpc)?(micros)?|spend",),
    schema.FLOOR: (r"(bid|price)?(floor|reserve)(price)?(cpm|cpc|micros|usd)?",),
    schema.WEIGHT: (r"rank(ing)?(weight|factor)|(quality|relevance)(score|factor|multiplier)?",),
    schema.CLICK: (r"(p|e|pred|predicted)?ctr",),
    schema.SLOTS: (r"(n|num|numberof)(ad)?slots|slotcount|adslots",),
    schema.AD: (r"(creative|product|item|listing)id|sku",),
    "cvr": (r"(p|e|pred|predicted)?cvr",),
}
_MONEY = (schema.BID, schema.BUDGET, schema.CPA, schema.COST, schema.FLOOR)


def _key(heading: str) -> str:
    return schema.key_of(heading.rpartition(".")[2])


def like(name: str, headings: Iterable[str]) -> list[str]:
    """Those that could be our column `name`, the likeliest first."""
    usable = [h for h in headings if "," not in h]  # A comma would end a pair of `--columns`.
    return [h for look in _LOOKS.get(name, ()) for h in usable if re.fullmatch(look, _key(h))]


def is_known(heading: str) -> bool:
    """Whether it is, or looks like, one of our columns."""
    return any(like(name, [heading]) or _key(name) == _key(heading) for name in schema.COLUMNS)


def guess(name: str, headings: Iterable[str]) -> str | None:
    """What to write after `name=` in `--columns`, going by names alone."""
    headings = list(headings)
    found = next(iter(like(name, headings)), "").strip()
    if not found and name == schema.P_VALUE:
        rates = (guess(rate, headings) for rate in (schema.CLICK, "cvr"))
        return "*".join(filter(None, rates)) or None
    if found and name in _MONEY:
        units = {"cpm": "0.001", "micros": "1e-6", "cpc": guess(schema.CLICK, headings)}
        factors = [factor for unit, factor in units.items() if factor and unit in _key(found)]
        return "*".join([found, *factors])
    return found or None


def day_among(partitions: Iterable[str]) -> tuple[str, ...]:
    """The partition keys that together name a day, the coarsest first."""
    keys = {schema.key_of(name): name for name in partitions}
    days = [name for name in keys.values() if re.fullmatch(_DAY_KEY, name)]
    above = [keys[key] for key in ABOVE_A_DAY if key in keys]
    return (*above, *days) if days else ()
