"""Trains the learned bidders on simulated logs, on a log, or on AuctionNet's rlData files."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qboost_jax.bidders.cpa import cpa
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.bidders.offline.data import Transitions
from qboost_jax.bidders.offline.loop import train_agent
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError, check_choice
from qboost_jax.evaluation.bidder_scores import bidder_scores
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.own_code import OwnCode, built_in
from qboost_jax.experiment.settings import BUDGET_SCALE, LOGS, OUT_DIR
from qboost_jax.learning.bidder_data import day_like, logged_transitions, simulated_transitions
from qboost_jax.logs.reader import read_log
from qboost_jax.logs.rl_data import read_rl_data
from qboost_jax.logs.schema import options_of
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.rules import FORMAT, RULES, market_of
from qboost_jax.market.traffic import Day
from qboost_jax.reports import tables
from qboost_jax.storage.agents import save_agent
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import Setting, Settings, between

_log = logging.getLogger(__name__)

#: The simulated days take these sizes in turn, so that the bidders meet small and large markets.
_SIZE_FACTORS = (0.2, 1, 1, 5)
_SCORING_DAYS = range(601, 611)

SETTINGS = (
    OUT_DIR, RULES["seed"], *LOGS, BUDGET_SCALE, *FORMAT,
    Setting("rl_data", [], "AuctionNet's *-rlData.csv files, in place of simulation.", many=True),
    Setting("bidders", list(ALGORITHMS), "To train; a FILE.py:NAME is only scored.", many=True),
    Setting("train_days", 160, "Simulated days of logs.", between(1, 500)),
    Setting("impressions", 25_000, "In a typical simulated day.", between(480, 10**6)),
    Setting("steps", 12_000, "Gradient steps per algorithm.", between(1)),
)  # fmt: skip


def _data(settings: Settings) -> tuple[Transitions, Sequence[Day]]:
    """Also days at the data's own scale: one to plan on, and then those to score on."""
    market = market_of(settings, cpa())
    generated = AuctionNetDays([0, *_SCORING_DAYS], settings.impressions)
    if settings.rl_data and settings.log:
        raise InputError("give --rl_data or --log, not both")
    if settings.rl_data:
        data = read_rl_data(settings.rl_data)
        _log.info(
            "scores are on generated days with the data's CPAs, budgets, mean pValue and volumes"
        )
        return data, [day_like(data, day) for day in generated]
    if settings.log:
        days = list(
            read_log(settings.log, settings.budget_scale, options_of(settings)).days.values()
        )
        _log.info("scores are on the log's own periods, which are also trained on")
        return logged_transitions(market, days), [days[0], *days[-len(_SCORING_DAYS) :]]
    _log.info(f"simulating {settings.train_days} days")
    sizes = [round(settings.impressions * factor) for factor in _SIZE_FACTORS]
    played = (
        AuctionNetDays([d], sizes[d // 8 % len(sizes)])[0] for d in range(settings.train_days)
    )
    return simulated_transitions(market, played), generated


def _score(settings: Settings, folder: Path, days: Sequence[Day], own: OwnCode) -> list[dict]:
    populations = make_populations(
        ["cpa", "pid", *settings.bidders], days[0], folder, own=own.bidders
    )
    return [
        {"bidder": name, **bidder_scores(market_of(settings, bidder), days[1:])}
        for name, bidder in populations.items()
    ]


def _scale(day: Day) -> dict[str, float]:
    cpas = day.advertisers.cpas[day.advertisers.cpas > 0]
    return {"cpa": float(np.median(cpas)), "p_value": float(day.mean_p_values.mean())}


def run(settings: Settings) -> None:
    algorithms = built_in(settings.bidders)
    for name in algorithms:
        check_choice("algorithm", name, list(ALGORITHMS))
    own = OwnCode.named_in((), settings.bidders)
    config = settings.config(**own.config)
    data, days = _data(settings)
    config["data_digest"] = files.digest(data._replace(cpas=None, budgets=None))
    with output("train_bidders", settings, config) as (folder, _):
        with progress(f"training on {len(data.done):,} ticks", len(algorithms)) as advance:
            for name in algorithms:
                if not (folder / f"{name}.npz").exists():
                    agent = train_agent(ALGORITHMS[name], data, settings.seed, settings.steps)
                    save_agent(agent, name, folder)
                advance(note=name)
        rows = _score(settings, folder, days, own)
        stored = {"config": config, "scored_at": _scale(days[-1]), "bidders": rows}
        files.write_json(folder / "bidders.json", stored)
        body = [
            [name, *(f"{x:.3f}" for x in figures)] for name, *figures in (r.values() for r in rows)
        ]
        print(tables.Table([key.replace("_", " ") for key in rows[0]], body).plain())


JOB = Job(__doc__, SETTINGS, run)
