"""Says what was understood of a log and what was assumed, and replays its auctions."""

import dataclasses

from qboost_jax.bidders import cpa
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.evaluation.replay import Replay, replay
from qboost_jax.evaluation.survey import survey
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import EXPERIMENT
from qboost_jax.logs.reader import open_log
from qboost_jax.logs.schema import options_of
from qboost_jax.market.blocks import Layout
from qboost_jax.market.rules import market_of
from qboost_jax.reports import inspection
from qboost_jax.support import files
from qboost_jax.support.settings import Settings


def _stored(found: Replay) -> dict:
    fits = [
        {"auction": fit.auction.pricing, "slots": fit.auction.slots}
        | {"flags": inspection.flags_of(fit.auction)}
        | {name: x for name, x in fit._asdict().items() if name != "auction"}
        for fit in found.fits
    ]
    return found._asdict() | {"fits": fits}


def run(settings: Settings) -> None:
    if not settings.log:
        raise InputError("inspect needs --log")
    config, given = settings.config(), market_of(settings, cpa.cpa())
    options = dataclasses.replace(options_of(settings), outcomes=True)
    log = open_log(settings.log, settings.budget_scale, options)
    found = replay(log, [given.auction], settings.xi)
    market = given.replace(bidder=cpa.logged() if log.has_bids else cpa.cpa())
    if found and found.fits[0].is_close:
        market = market.replace(auction=found.fits[0].auction)
    periods = [survey(market, day, Layout(settings.chunk)) for day in log.days.values()]
    if settings.out_dir is not None:
        config["log_digest"] = log.digest
        with output("inspect", settings, config, reuses=False) as (folder, _):
            results = {
                "config": config | {"log": settings.log},
                "columns": log.columns,
                "periods": [period._asdict() for period in periods],
                "assumptions": log.assumptions,
                "doubts": inspection.doubts(log, periods),
                "replay": found and _stored(found),
            }
            files.write_json(folder / "results.json", results)
    print(inspection.text(log, periods, found, given.auction))


JOB = Job(__doc__, EXPERIMENT, run)
