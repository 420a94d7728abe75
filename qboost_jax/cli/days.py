"""The days that flags ask for: generated, or a log's periods."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from absl.flags import FlagValues

from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.market import marketplace, traffic
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.traffic import Day
from qboost_jax.storage import run_folder

_DEFAULT_EVAL_DAYS = range(501, 511)
_MOST_DAYS = 100_000


def log_options(flags: FlagValues) -> Any:  # noqa: ANN401 (its module loads a table library)
    from qboost_jax.logs.schema import Options

    if odd := [item for item in flags.columns if "=" not in item]:
        raise InputError(f"--columns takes OURS=YOURS pairs, got {odd[0]!r}")
    columns = dict(item.split("=", 1) for item in flags.columns)
    return Options(columns, flags.log_encoding, flags.layout)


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


def _logged_days(flags: FlagValues, trains: bool, evaluates_all: bool) -> Days:
    from qboost_jax.logs.reader import read_log

    if flags.out_dir:
        keep_dense(flags, run_folder.stored_config(Path(flags.out_dir).expanduser()))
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
        # The log replaces the generated days, also those of a preset.
        flags["market"].value, flags["candidates"].value = "auctionnet", marketplace.CANDIDATES
        return _logged_days(flags, trains, evaluates_all)
    if flags.market != "marketplace" and flags.candidates != marketplace.CANDIDATES:
        raise InputError("--candidates applies to --market=marketplace")
    for name in ("budget_scale", "columns", "log_encoding", "layout"):
        if flags[name].value != flags[name].default:
            raise InputError(f"--{name} applies to a --log, not to generated days")
    return generated_days(flags, trains)
