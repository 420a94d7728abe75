"""What `inspect` says of a log."""

import textwrap
from collections.abc import Sequence

import numpy as np

from qboost_jax.auction.clearing import Auction, usual_weights
from qboost_jax.evaluation.replay import Fit, Replay
from qboost_jax.evaluation.survey import NEARLY_SPENT, Survey
from qboost_jax.logs import headings, schema
from qboost_jax.logs.notes import few
from qboost_jax.logs.reader import Log
from qboost_jax.reports.prose import counted
from qboost_jax.reports.tables import Table, percent

_WIDTH, _FITS_SHOWN = 100, 6
_PLAUSIBLE_LEVELS = (0.1, 5.0)  # Of bids to values.
_PRICINGS = {"gsp": "GSP", "vcg": "VCG", "first_price": "first price"}


def _wrapped(sentences: str, bullet: str = "") -> str:
    return textwrap.fill(
        sentences, _WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _name(fit: Fit) -> str:
    pricing, slots = fit.auction.pricing, fit.auction.slots
    name = "second price" if slots == 1 and pricing != "first_price" else _PRICINGS[pricing]
    return f"{name}, {counted(slots, 'slot')}" + ", with quality" * fit.adds_quality


def flags_of(auction: Auction) -> str:
    """That choose this format."""
    if auction.slots == 1:
        return f"--auction={'first' if auction.pricing == 'first_price' else 'second'}_price"
    if auction.weights == usual_weights(auction.slots):
        return f"--auction={auction.pricing} --slots={auction.slots}"
    weights = ",".join(f"{weight:g}" for weight in auction.weights)
    return f"--auction={auction.pricing} --slot_weights={weights}"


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
        f"with {'its own' if log.has_bids else 'truthful'} bids and no boost, in the format that "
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
    return found


def _without_replay(log: Log) -> str:
    if log.is_converted:
        reason = "a converted log keeps no winners; inspect the original"
    elif log.has_bids and log.sales:
        reason = "no row is a winner"
    else:
        needed = [schema.BID, schema.SLOT, schema.WON, schema.COST]
        guesses = {n: headings.guess(n, log.unread) for n in needed if n not in log.columns}
        reason = f"that needs bids, winners ({schema.WON} or {schema.SLOT}) and their {schema.COST}"
        if pairs := [f"{name}={theirs}" for name, theirs in guesses.items() if theirs]:
            reason += f"; try adding {','.join(pairs)} to --columns"
    return f"Not replayed: {reason}. Until then, nothing shows that our auction is the platform's."


def _replayed(found: Replay, given: Auction) -> list[str]:
    best = found.fits[0]
    table = Table(
        ["format", "same winners %", "price error %", "revenue, % of logged"],
        [[_name(fit), *map(percent, fit[2:])] for fit in found.fits[:_FITS_SHOWN]],
    )
    said = [f"Best fit: {_name(best)} ({flags_of(best.auction)})."]
    if best.price_error is None:
        said.append(
            f"It gives {percent(best.winners)}% of the logged winners. Without a {schema.COST} "
            "column, pricing rules cannot be told apart."
        )
    else:
        said.append(
            f"It gives {percent(best.winners)}% of the logged winners, with a price error of "
            f"{percent(best.price_error)}% of the logged cost."
        )
    if not best.is_close:
        said.append(
            "That is too far off to trust a counterfactual. The platform may rank by more than the "
            "bid, or have floors or filters, or log costs in other units than bids."
        )
    elif best.auction != given:
        said.append(f"Give those flags to the other jobs, which would use {flags_of(given)}.")
    if len(found.exposure) > 1:
        said.append(f"Logged exposure by slot: {few([f'{x:.2f}' for x in found.exposure])}.")
    title = f"Replay of {counted(found.requests, 'request')} with {counted(found.sales, 'sale')}"
    return [f"{title}:\n{table.plain()}", _wrapped(" ".join(said))]


def text(log: Log, periods: Sequence[Survey], found: Replay | None, given: Auction) -> str:
    """`given` is the format that the flags choose."""
    lists = {"Assumed:": log.assumptions or ["nothing"], "To check:": doubts(log, periods)}
    parts = [
        *_understood(log, periods),
        *(
            "\n".join([h, *(_wrapped(x, "- ") for x in items)])
            for h, items in lists.items()
            if items
        ),
        *(_replayed(found, given) if found else [_wrapped(_without_replay(log))]),
    ]
    return "\n\n".join(parts)
