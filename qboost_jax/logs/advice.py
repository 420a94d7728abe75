"""For a table that lacks a column, the flags to try. A guess is shown, and never acted on."""

import re
import shlex
from collections.abc import Collection, Mapping, Sequence

from qboost_jax.errors import InputError
from qboost_jax.logs import schema

#: Headings and partition keys that mean a day.
DAYS = ("date", "day", "dt", "ds", "period")
#: Patterns for a heading's key, the likeliest first.
_LOOKS = {
    schema.TIME: (r"\w*timestamp\w*|ts(ms|us|ns)?|\w*(time|epoch)(utc|s|ms|us|ns)?", r"createdat"),
    schema.TICK: (r"tick\w*|(time)?step|hour",),
    schema.PERIOD: ("|".join(DAYS), r"(event|log|bid|auction|request|report)(date|day)"),
    schema.IMPRESSION: (r"(auction|req(uest)?|search|imp(ression)?|query|pv)(id|uuid|key)?", "id"),
    schema.ADVERTISER: (
        r"(campaign|lineitem|flight)(id|name)?",
        r"(advertiser|vendor|bidder|buyer|seat|ad)(id|name|code)?",
    ),
    schema.CATEGORY: (r"(category|vertical|industry)(id|name)?",),
    schema.BID: (r"bid(price|amount|value)?(cpm|cpc|micros|usd)?", r"e?cpm|(max)?cpc|price\w*"),
    schema.P_VALUE: (r"p?(conv|conversion)(prob|probability|rate)|prob|probability|pconv",),
    schema.BUDGET: (r"(daily|day)?(budget|cap)(micros|usd|amount)?",),
    schema.CPA: (r"(t|target)?cpa(target|goal|micros|usd)?",),
    schema.WON: (r"won|(is)?win(ner)?|selected",),
    schema.SLOT: (r"slot|position",),
    schema.COST: (r"(paid|pay|paying|win|clearing|charged)(price|cpm|cpc)?(micros)?|spend",),
    "ctr": (r"(p|e|pred|predicted)?ctr",),
    "cvr": (r"(p|e|pred|predicted)?cvr",),
}
_MONEY = (schema.BID, schema.BUDGET, schema.CPA, schema.COST)


def guess(name: str, headings: Sequence[str]) -> str | None:
    """What to write after `name=` in `--columns`."""
    # A comma would end the pair, and `--columns` could not hold that heading.
    keys = {h.strip(): schema.key_of(h.rpartition(".")[2]) for h in headings if "," not in h}
    looks = _LOOKS.get(name, ())
    found = next((h for look in looks for h, key in keys.items() if re.fullmatch(look, key)), None)
    if found is None and name == schema.P_VALUE:
        return "*".join(filter(None, (guess(rate, headings) for rate in ("ctr", "cvr")))) or None
    if found is not None and name in _MONEY:
        units = {"cpm": "0.001", "micros": "1e-6", "cpc": guess("ctr", headings)}
        factors = [factor for unit, factor in units.items() if factor and unit in keys[found]]
        return "*".join([found, *factors])
    return found


def columns_flag(mapping: Mapping[str, str]) -> str:
    """As it would be typed in a shell."""
    return "--columns=" + shlex.quote(",".join(f"{ours}={x}" for ours, x in mapping.items()))


def _lacking(
    source: str, headings: Sequence[str], missing: Sequence[str], mapping: Mapping[str, str]
) -> str:
    names = [mapping.get(name, name) for name in missing]
    names = [f"{name} or {schema.TIME}" if name == schema.TICK else name for name in names]
    seen = ", ".join(heading.strip()[:40] for heading in headings[:30])
    return f"{source} has no column {', '.join(names)} (its header reads: {seen})"


def missing_columns(
    source: str,
    headings: Sequence[str],
    missing: Sequence[str],
    found: Collection[str],
    mapping: Mapping[str, str],
    spare: Sequence[str],
) -> InputError:
    """`spare` holds the campaign table's headings."""
    tried = {name: theirs for name, theirs in mapping.items() if name not in missing}
    names = [*missing, *(name for name in (schema.BID,) if name not in found)]
    if schema.TICK in missing:
        when = [schema.TIME] if guess(schema.TIME, headings) else [schema.PERIOD, schema.TICK]
        names = [*when, *(name for name in names if name != schema.TICK)]
    for name in names:
        if theirs := guess(name, [*headings, *(spare if name in schema.TERMS else ())]):
            tried[name] = theirs
    bid = tried.get(schema.BID, schema.BID if schema.BID in found else None)
    fallbacks = {
        schema.TICK: ("0", "puts a whole period in one tick"),
        schema.P_VALUE: (bid, "takes each bid for its value"),
        schema.CPA: ("1", "reads a pValue as money"),
        schema.BUDGET: ("inf", "means no budgets, unless you give them with --campaigns=FILE"),
    }
    remarks = []
    for name in (name for name in names if name in missing and name not in tried):
        theirs, meaning = fallbacks.get(name, (None, ""))
        tried[name] = theirs or "YOURS"
        remarks += [f"{name}={theirs} {meaning}"] if theirs else []
    if schema.TIME in tried and schema.TIME not in mapping:
        remarks.append("--timezone and --tick_minutes then cut it into days and ticks")
    advice = f"try {columns_flag(tried)}" + (f" ({'; '.join(remarks)})" if remarks else "")
    return InputError(f"{_lacking(source, headings, missing, mapping)}; {advice}")


def missing_terms(
    source: str, headings: Sequence[str], missing: Sequence[str], mapping: Mapping[str, str]
) -> InputError:
    """The same for a campaign table."""
    tried = {name: guess(name, headings) or "YOURS" for name in missing}
    problem = _lacking(source, headings, missing, mapping)
    if schema.ADVERTISER in missing and schema.ADVERTISER in mapping:
        return InputError(f"{problem}; head its IDs as in the log, or {schema.ADVERTISER}")
    return InputError(f"{problem}; try {columns_flag({**mapping, **tried})}")
