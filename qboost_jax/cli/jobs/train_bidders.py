"""Trains the learned bidders on simulated logs, on a log, or on AuctionNet's rlData files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl.flags import FlagValues

from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.bidders.offline.data import Transitions
from qboost_jax.bidders.offline.loop import train_agent
from qboost_jax.cli import flag_groups, from_flags, runtime
from qboost_jax.cli.days import log_options
from qboost_jax.cli.job import Job
from qboost_jax.cli.own_code import OwnCode, built_in
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.evaluation.bidder_scores import bidder_scores
from qboost_jax.learning.bidder_data import day_like, logged_transitions, simulated_transitions
from qboost_jax.logs.reader import read_log
from qboost_jax.logs.rl_data import read_rl_data
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.rules import check_choice
from qboost_jax.market.traffic import Day
from qboost_jax.reports import tables
from qboost_jax.storage.agents import save_agent
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files

#: The simulated days take these sizes in turn, so that the bidders meet small and large markets.
_SIZE_FACTORS = (0.2, 1, 1, 5)
_SCORING_DAYS = range(601, 611)


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    for group in (
        flag_groups.output,
        flag_groups.logs,
        flag_groups.budget_scale,
        flag_groups.auction,
    ):
        group(definer)
    definer.items("rl_data", [], "AuctionNet's *-rlData.csv files, in place of simulated logs.")
    definer.items(
        "bidders", list(ALGORITHMS), "Algorithms to train; a FILE.py:NAME is only scored."
    )
    definer.integer("train_days", 160, "Simulated days of logs.", lower_bound=1, upper_bound=500)
    definer.integer(
        "impressions", 25_000, "In a typical simulated day.", lower_bound=480, upper_bound=10**6
    )
    definer.integer("steps", 12_000, "Gradient steps per algorithm.", lower_bound=1)


def _data(flags: FlagValues) -> tuple[Transitions, Sequence[Day]]:
    """Also days at the data's own scale: one to plan on, and then those to score on."""
    market = from_flags.market_of(flags)
    generated = AuctionNetDays([0, *_SCORING_DAYS], flags.impressions)
    if flags.rl_data and flags.log:
        raise InputError("give --rl_data or --log, not both")
    if flags.rl_data:
        data = read_rl_data(flags.rl_data)
        say("scores are on generated days with the data's CPAs, budgets, mean pValue and volumes")
        return data, [day_like(data, day) for day in generated]
    if flags.log:
        days = list(read_log(flags.log, flags.budget_scale, log_options(flags)).days.values())
        say("scores are on the log's own periods, which are also trained on")
        return logged_transitions(market, days), [days[0], *days[-len(_SCORING_DAYS) :]]
    say(f"simulating {flags.train_days} days")
    sizes = [round(flags.impressions * factor) for factor in _SIZE_FACTORS]
    played = (AuctionNetDays([d], sizes[d // 8 % len(sizes)])[0] for d in range(flags.train_days))
    return simulated_transitions(market, played), generated


def _score(flags: FlagValues, folder: Path, days: Sequence[Day], own: OwnCode) -> list[dict]:
    populations = make_populations(["cpa", "pid", *flags.bidders], days[0], folder, own=own.bidders)
    return [
        {"bidder": name, **bidder_scores(from_flags.market_of(flags, bidder), days[1:])}
        for name, bidder in populations.items()
    ]


def _scale(day: Day) -> dict[str, float]:
    cpas = day.advertisers.cpas[day.advertisers.cpas > 0]
    return {"cpa": float(np.median(cpas)), "p_value": float(day.mean_p_values.mean())}


def run(flags: FlagValues) -> None:
    algorithms = built_in(flags.bidders)
    for name in algorithms:
        check_choice("algorithm", name, list(ALGORITHMS))
    own = OwnCode.named_in((), flags.bidders)
    config = from_flags.config_of(flags, **own.config)
    data, days = _data(flags)
    config["data_digest"] = files.digest(data._replace(cpas=None, budgets=None))
    with runtime.output("train_bidders", flags, config) as folder:
        with runtime.progress(f"training on {len(data.done):,} ticks", len(algorithms)) as advance:
            for name in algorithms:
                if not (folder / f"{name}.npz").exists():
                    save_agent(
                        train_agent(ALGORITHMS[name], data, flags.seed, flags.steps), name, folder
                    )
                advance(note=name)
        rows = _score(flags, folder, days, own)
        files.write_json(
            folder / "bidders.json",
            {"config": config, "scored_at": _scale(days[-1]), "bidders": rows},
        )
        body = [
            [name, *(f"{x:.3f}" for x in figures)] for name, *figures in (r.values() for r in rows)
        ]
        print(tables.Table([key.replace("_", " ") for key in rows[0]], body).plain())


JOB = Job(__doc__, define, run)
