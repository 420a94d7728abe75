"""What `inspect` says of a log."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.evaluation.platform.exposure import Exposure
from qboost_jax.evaluation.platform.rule_search import Finding
from qboost_jax.evaluation.platform.spend import NEARLY_SPENT
from qboost_jax.evaluation.platform.survey import Survey
from qboost_jax.logs import headings, schema
from qboost_jax.logs.log import Log
from qboost_jax.reports import rule_views
from qboost_jax.reports.prose import counted
from qboost_jax.reports.tables import Table, percent

_WIDTH = 100
_PLAUSIBLE_LEVELS = (0.1, 5.0)  # Of bids to values.
_SAME_REVENUE = 0.02


class Inspection(NamedTuple):
    """All that `inspect` has worked out.

    Attributes:
      columns: what the rule adds to `--columns`.
      flags: the settings that read the log and play its auction, if any do.
    """

    log: Log
    periods: list[Survey]
    found: Finding | None
    exposure: Exposure | None
    columns: dict[str, str]
    flags: dict[str, Any] | None


def _wrapped(sentences: str, bullet: str = "") -> str:
    return textwrap.fill(
        sentences, _WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _understood(log: Log, periods: Sequence[Survey]) -> list[str]:
    first = next(iter(log.days.values()))
    sizes = {
        "period": len(periods), "tick": len(first.counts), "campaign": len(first.advertisers.names),
        "request": sum(period.requests for period in periods),
    }  # fmt: skip
    layout = "candidate" if first.candidates else "dense"
    counts = ", ".join(counted(number, what) for what, number in sizes.items())
    renamed = [ours if ours == x else f"{ours}={x}" for ours, x in log.columns.items()]
    header = ["period", "ticks", "requests", "campaigns", "candidates a request", "at most"]
    header += ["budgets that bind", "bid / value"]
    rows = [
        [
            x.period, *(f"{n:,}" for n in x[1:4]), f"{x.candidates:.1f}", f"{x.most_candidates:,}",
            f"{x.binding:,} of {x.budgets:,}", "-" if x.bid_level is None else f"{x.bid_level:.3g}",
        ]
        for x in periods
    ]  # fmt: skip
    lines = [
        f"Understood: {counts}, in the {layout} layout.",
        *([f"Columns: {', '.join(renamed)}."] if renamed else []),
        *([f"Not read: {', '.join(log.unread[:30])}."] if log.unread else []),
    ]
    binds = (
        f"A budget binds if it ends, or is {NEARLY_SPENT:.0%} spent, when the period is played "
        f"with {'its own' if log.has_bids else 'truthful'} bids and no boost, in the auction that "
        "fits or else in that of the flags."
    )
    return ["\n".join(map(_wrapped, lines)), Table(header, rows).plain() + "\n" + _wrapped(binds)]


def doubts(log: Log, periods: Sequence[Survey]) -> list[str]:
    """What the figures suggest may be wrong."""
    found = []
    if not any(period.budgets for period in periods):
        found.append("there are no budgets, so methods that plan around them have nothing to add")
    elif not any(period.binding for period in periods):
        found.append(
            "no budget binds; for a sample of the traffic, give its share as --budget_scale"
        )
    if log.has_bids:
        level = np.median([period.bid_level or 0 for period in periods])
        if not _PLAUSIBLE_LEVELS[0] <= level <= _PLAUSIBLE_LEVELS[1]:
            found.append(
                f"bids are {level:.3g} times CPA × pValue. They must be money for one impression: "
                "a CPM needs bid=YOURS*0.001 in --columns, and a bid for a click bid=YOURS*CTR"
            )
    if max(period.most_candidates for period in periods) == 1:
        found.append("no request has two candidates, so no boost can change a winner")
    lacking = (name for name in schema.RULES[:-1] if name not in log.columns)
    if pairs := [f"{name}={x}" for name in lacking if (x := headings.guess(name, log.unread))]:
        found.append(f"if the auction uses them, add {','.join(pairs)} to --columns")
    return found


def _without_replay(log: Log) -> str:
    if log.is_converted and not log.sales:
        reason = "this converted log has no winners; inspect the original"
    elif log.has_bids and log.sales:
        reason = "no row is a winner"
    else:
        needed = [schema.BID, schema.SLOT, schema.WON, schema.COST]
        guesses = {n: headings.guess(n, log.unread) for n in needed if n not in log.columns}
        reason = f"that needs bids, winners ({schema.WON} or {schema.SLOT}) and their {schema.COST}"
        if pairs := [f"{name}={theirs}" for name, theirs in guesses.items() if theirs]:
            reason += f"; try adding {','.join(pairs)} to --columns"
    return f"Not replayed: {reason}. Until then, nothing shows that our auction is the platform's."


def _next_steps(seen: Inspection, written: Path | None) -> Iterator[str]:
    if seen.columns:
        pairs = ",".join(f"{ours}={theirs}" for ours, theirs in seen.columns.items())
        again = " Convert the original again with that." * seen.log.is_converted
        yield f"That quality is read with {pairs} in --columns.{again}"
    if seen.flags is None:
        return
    if seen.found and (logged := sum(period.logged_revenue or 0 for period in seen.periods)):
        earned = sum(period.revenue for period in seen.periods) / logged
        yield f"With budgets, the whole log then earns {percent(earned)}% of the logged revenue."
        if abs(earned - 1) > _SAME_REVENUE:
            yield "So check the budgets, and the slots' weights."
    if written is None:
        yield "With --out_dir=DIR, DIR/platform.flags gets the flags for this log and auction."
    else:
        yield f"For this log and auction, give the other jobs --flagfile={written}"


def text(seen: Inspection, written: Path | None) -> str:
    """`written` is where its flags are."""
    log, periods, found = seen[:3]
    lists = {"Assumed:": log.assumptions or ["nothing"], "To check:": doubts(log, periods)}
    parts = _understood(log, periods)
    parts += ("\n".join([h, *(_wrapped(x, "- ") for x in xs)]) for h, xs in lists.items() if xs)
    said = [_without_replay(log)]
    if found:
        sizes = f"{counted(found.requests, 'request')} with {counted(found.sales, 'sale')}"
        parts.append(f"Replay of {sizes}:\n{rule_views.table(found).plain()}")
        said = list(rule_views.sentences(log, found, seen.exposure))
    paragraphs = (" ".join(sentences) for sentences in (said, _next_steps(seen, written)))
    return "\n\n".join([*parts, *map(_wrapped, filter(None, paragraphs))])
