"""The flags to try on a table that cannot be read as it is. A hint is shown, and never acted on."""

import shlex
from collections.abc import Mapping, Sequence

from qboost_jax.errors import InputError
from qboost_jax.logs import headings, schema
from qboost_jax.logs.columns import Formula, Lacking, Wanted, WantedOfCampaigns
from qboost_jax.logs.sources import Source


def columns_flag(mapping: Mapping[str, str]) -> str:
    """As it would be typed in a shell."""
    return "--columns=" + shlex.quote(",".join(f"{ours}={x}" for ours, x in mapping.items()))


def _joined(key: Sequence[str]) -> str:
    return "+".join(heading.strip() for heading in key)


def better_request(source: Source, wanted: Wanted, read: Mapping[str, Formula]) -> str | None:
    """A `--columns` for a log whose request column seems to lump several auctions together."""
    from qboost_jax.logs.sample import Sample

    own = {name: formula.headings for name, formula in read.items()}
    key = Sample(source, wanted, [h for each in own.values() for h in each]).request(own)
    if tuple(key) == own[schema.IMPRESSION]:
        return None
    return columns_flag(wanted.options.mapping | {schema.IMPRESSION: _joined(key)})


def _guesses(source: Source, wanted: Wanted, lack: Lacking, names: Sequence[str]) -> dict[str, str]:
    """For those of `names` that a heading looks like, and whose rows do not speak against it."""
    from qboost_jax.logs.sample import Sample

    read = {name: ways[0].headings for name, ways in lack.found.items()}
    sample = Sample(source, wanted, [heading for each in read.values() for heading in each])
    found: dict[str, str | None] = {}
    if schema.TIME in names:
        likely = headings.like(schema.TIME, lack.headings)
        likely.sort(key=lambda heading: sample.instants(heading) is None)
        read[schema.TIME] = tuple(likely[:1])
    for name in {schema.PERIOD, schema.TICK} & set(names):
        read[name] = tuple(headings.like(name, lack.headings)[:1])
    if schema.ADVERTISER in names:
        likely = headings.like(schema.ADVERTISER, lack.headings)
        read[schema.ADVERTISER] = tuple(sorted(likely, key=lambda h: not sample.varies(h))[:1])
    key = read[schema.IMPRESSION] = read.get(schema.IMPRESSION) or tuple(sample.request(read))
    for name in names:
        own = [*lack.headings, *(wanted.spare if name in schema.TERMS else ())]
        if name == schema.BID and key and sample.is_contested(key):
            own = [h for h in own if sample.varies(h, key) or not headings.like(name, [h])]
        found[name] = _joined(read[name]) if name in read else headings.guess(name, own)
    return {name: theirs for name, theirs in found.items() if theirs}


def _for_log(source: Source, wanted: Wanted, lack: Lacking) -> str:
    mapping, missing = wanted.options.mapping, lack.missing
    names = [*missing, *(name for name in (schema.BID,) if name not in lack.found)]
    if schema.TICK in missing:
        is_timed = headings.like(schema.TIME, lack.headings)
        when = [schema.TIME] if is_timed else [schema.PERIOD, schema.TICK]
        names = [*when, *(name for name in names if name != schema.TICK)]
    tried = {name: theirs for name, theirs in mapping.items() if name not in missing}
    tried |= _guesses(source, wanted, lack, names)
    bid = tried.get(schema.BID, schema.BID if schema.BID in lack.found else None)
    fallbacks = {
        schema.TICK: ("0", "puts a whole period in one tick"),
        schema.P_VALUE: (bid, "takes each bid for its value"),
        schema.CPA: ("1", "reads a pValue as money"),
        schema.BUDGET: ("inf", "means no budgets, unless you give them with --campaigns=FILE"),
    }
    unsolved = [name for name in names if name in missing and name not in tried]
    if bid and schema.P_VALUE in unsolved and schema.CPA not in unsolved:
        unsolved.append(schema.CPA)  # A bid is money already.
    remarks = []
    for name in unsolved:
        theirs, meaning = fallbacks.get(name, (None, ""))
        tried[name] = theirs or "YOURS"
        remarks += [f"{name}={theirs} {meaning}"] if theirs else []
    if schema.TIME in tried and schema.TIME not in mapping:
        remarks.append("--timezone and --tick_minutes then cut it into days and ticks")
    return f"try {columns_flag(tried)}" + (f" ({'; '.join(remarks)})" if remarks else "")


def _for_campaigns(lack: Lacking, mapping: Mapping[str, str]) -> str:
    if schema.ADVERTISER in lack.missing and schema.ADVERTISER in mapping:
        return f"head its IDs as in the log, or {schema.ADVERTISER}"
    tried = {name: headings.guess(name, lack.headings) or "YOURS" for name in lack.missing}
    return f"try {columns_flag({**mapping, **tried})}"


def explained(source: Source, wanted: Wanted, lack: Lacking) -> InputError:
    """Names the columns that a table lacks, and the way out."""
    mapping = wanted.options.mapping
    names = [mapping.get(name, name) for name in lack.missing]
    names = [f"{name} or {schema.TIME}" if name == schema.TICK else name for name in names]
    seen = ", ".join(heading.strip()[:40] for heading in lack.headings[:30])
    if isinstance(wanted, WantedOfCampaigns):
        remedy = _for_campaigns(lack, mapping)
    else:
        remedy = _for_log(source, wanted, lack)
    return InputError(
        f"{source.name} has no column {', '.join(names)} (its header reads: {seen}); {remedy}"
    )
