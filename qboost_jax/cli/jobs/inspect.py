"""Says what was understood of a log and what was assumed, and replays its auctions."""

import dataclasses

from absl.flags import FlagValues

from qboost_jax.bidders import cpa
from qboost_jax.cli import flag_groups, from_flags, runtime
from qboost_jax.cli.days import log_options
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.evaluation.replay import Replay, replay
from qboost_jax.evaluation.survey import survey
from qboost_jax.logs.reader import open_log
from qboost_jax.market.blocks import Layout
from qboost_jax.reports import inspection
from qboost_jax.support import files


def define(flags: FlagValues) -> None:
    flag_groups.experiment(flag_groups.Definer(flags))


def _stored(found: Replay) -> dict:
    fits = [
        {"auction": fit.auction.pricing, "slots": fit.auction.slots}
        | {"flags": inspection.flags_of(fit.auction)}
        | {name: x for name, x in fit._asdict().items() if name != "auction"}
        for fit in found.fits
    ]
    return found._asdict() | {"fits": fits}


def run(flags: FlagValues) -> None:
    if not flags.log:
        raise InputError("inspect needs --log")
    config, given = from_flags.config_of(flags), from_flags.market_of(flags)
    options = dataclasses.replace(log_options(flags), outcomes=True)
    log = open_log(flags.log, flags.budget_scale, options)
    found = replay(log, [given.auction], flags.xi)
    market = given.replace(bidder=cpa.logged() if log.has_bids else cpa.cpa())
    if found and found.fits[0].is_close:
        market = market.replace(auction=found.fits[0].auction)
    periods = [survey(market, day, Layout(flags.chunk)) for day in log.days.values()]
    if flags.out_dir is not None:
        config["log_digest"] = log.digest
        with runtime.output("inspect", flags, config) as folder:
            results = {
                "config": config | {"log": flags.log},
                "columns": log.columns,
                "periods": [period._asdict() for period in periods],
                "assumptions": log.assumptions,
                "doubts": inspection.doubts(log, periods),
                "replay": found and _stored(found),
            }
            files.write_json(folder / "results.json", results)
    print(inspection.text(log, periods, found, given.auction))


JOB = Job(__doc__, define, run)
