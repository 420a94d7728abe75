"""The days that flags ask for: generated, or a log's periods."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from absl.flags import FlagValues

from qboost_jax.cli.flag_groups import READING
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.schema import Options
from qboost_jax.market import marketplace, traffic
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.traffic import Day
from qboost_jax.storage import run_folder

_DEFAULT_EVAL_DAYS = range(501, 511)
_MOST_DAYS = 100_000


def log_options(flags: FlagValues) -> Options:
    if odd := [item for item in flags.columns if "=" not in item]:
        raise InputError(f"--columns takes OURS=YOURS pairs, got {odd[0]!r}")
    columns = dict(item.split("=", 1) for item in flags.columns)
    if len(columns) < len(flags.columns):
        say("warning: --columns names one of our columns twice; the last is used")
    same = {
        name: getattr(flags, name) for name in READING if name not in ("columns", "log_encoding")
    }
    return Options(columns, flags.log_encoding, **same)


def keep_dense(flags: FlagValues, earlier_config: Mapping[str, Any]) -> None:
    """Reads a log as an earlier run or policy knew it, unless a layout was asked for."""
    if flags.log and not flags["layout"].present and run_folder.predates_lists(earlier_config):
        flags["layout"].value = "dense_if_fits"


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
    assumptions: tuple[str, ...] = ()


def _generator(flags: FlagValues) -> Callable[[Sequence[int]], Sequence[Day]]:
    if "market" in flags and flags.market == "marketplace":
        usual = {"impressions": marketplace.IMPRESSIONS, "advertisers": marketplace.CAMPAIGNS}
        for name, size in usual.items():
            if not flags[name].present:
                flags[name].value = size
        sizes = {name: getattr(flags, name) for name in (*usual, "candidates")}
        return functools.partial(marketplace.MarketplaceDays, **sizes)
    if not traffic.fits_dense(flags.impressions, flags.advertisers):
        advice = "; --market=marketplace has no such limit" if "market" in flags else ""
        raise InputError(traffic.too_wide(flags.impressions, flags.advertisers) + advice)
    return functools.partial(
        AuctionNetDays, impressions=flags.impressions, advertisers=flags.advertisers
    )


def generated_days(flags: FlagValues, trains: bool) -> Days:
    generate = _generator(flags)
    numbers = _day_numbers(flags.eval_days) if flags.eval_days else list(_DEFAULT_EVAL_DAYS)
    if trains and min(numbers) < flags.train_days:
        raise InputError(
            f"evaluation day {min(numbers)} is also a training day (0 to {flags.train_days - 1}); "
            "change --eval_days or --train_days"
        )
    earlier = min(set(range(len(numbers) + 1)) - set(numbers))
    train, evaluation, (first,) = map(generate, (range(flags.train_days), numbers, [earlier]))
    return Days(train, evaluation, first, False, None)


def _took_spent_bids(flags: FlagValues, digest: str) -> bool:
    """Whether the run in `--out_dir` is of this log, as releases of format 1 read it."""
    from qboost_jax.logs.reader import open_log

    options = dataclasses.replace(log_options(flags), spent_bids=True)
    if same := open_log(flags.log, flags.budget_scale, options).digest == digest:
        say(
            f"warning: what {flags.out_dir} holds so far took spent advertisers' zeros for bids; "
            "for corrected results, choose another --out_dir"
        )
    return same


def _logged_days(flags: FlagValues, trains: bool, evaluates_all: bool) -> Days:
    from qboost_jax.logs.reader import read_log

    stored = run_folder.stored_config(Path(flags.out_dir).expanduser()) if flags.out_dir else {}
    keep_dense(flags, stored)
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
    digest, then = log.digest, stored.get("log_digest")
    if then not in (None, digest) and schema.BID in log.columns and _took_spent_bids(flags, then):
        digest = then
    evaluated = [log.days[name] for name in names]
    return Days(rest * repeats, evaluated, earlier, log.has_bids, digest, log.assumptions)


def days_of(flags: FlagValues, trains: bool, evaluates_all: bool = False) -> Days:
    """With `trains`, training days must exist and be apart from the evaluation days."""
    if flags.eval_days == []:
        raise InputError("--eval_days is empty")
    if flags.log:
        # The log replaces the generated days, also those of a preset.
        flags["market"].value, flags["candidates"].value = "auctionnet", marketplace.CANDIDATES
        return _logged_days(flags, trains, evaluates_all)
    if flags.market != "marketplace" and flags.candidates != marketplace.CANDIDATES:
        raise InputError("--candidates applies to --market=marketplace")
    for name in ("budget_scale", *READING):
        if flags[name].value != flags[name].default:
            raise InputError(f"--{name} applies to a --log, not to generated days")
    return generated_days(flags, trains)
