"""Measures every table and figure of the paper's experiments section, and the money-units table."""

from typing import Any

from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.bidders.base import Bidder
from qboost_jax.boosts import methods
from qboost_jax.cli import flag_groups, from_flags, runtime
from qboost_jax.cli.days import Days, generated_days
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.blocks import DEFAULT_LAYOUT
from qboost_jax.market.rules import check_choice
from qboost_jax.paper.claims import claims_table
from qboost_jax.paper.design import PARTS, Part
from qboost_jax.paper.figures import all_figures
from qboost_jax.paper.published import POPULATIONS
from qboost_jax.paper.tables import all_tables
from qboost_jax.reports.report import write_report
from qboost_jax.storage.populations import make_populations


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    for group in (
        flag_groups.output,
        flag_groups.generated_days,
        flag_groups.rules,
        flag_groups.learning,
    ):
        group(definer)
    definer.items("bidders", list(POPULATIONS), "The populations, one column each.")
    definer.integer("budget_train_days", 200, "Training days of qboost_budget.", lower_bound=1)


def _run_part(flags: FlagValues, part: Part, bidder: Bidder, days: Days) -> dict[str, Any]:
    market = from_flags.market_of(flags, bidder, **part.settings)
    longer = AuctionNetDays(range(flags.budget_train_days), flags.impressions, flags.advertisers)
    usual, budgeted = (
        from_flags.study_of(flags, market, d, DEFAULT_LAYOUT) for d in (days.train, longer)
    )
    chosen, losses = {}, {}
    for name in part.methods:
        # The fitted baselines get the same days as the method that they are compared with.
        study = budgeted if name in ("qboost_budget", *methods.FITTED) else usual
        if methods.parse(name).base in methods.TRAINED:
            losses[name] = study.train_fully(name).losses.tolist()
        chosen[name] = study.method(name)
    return {"methods": summarise(evaluate(chosen, market, days.evaluation)), "losses": losses}


def _introduction(flags: FlagValues, days: Days) -> str:
    return (
        f"{flags.impressions:,} impressions a day; {flags.train_days} training days "
        f"({flags.budget_train_days} for qboost_budget); evaluation days: {len(days.evaluation)}; "
        f"seed {flags.seed}; η = {flags.eta:g}; {flags.budget_rule} budgets; "
        f"{flags.quality_dynamics} quality dynamics. Each ± is a 95% interval over those days, "
        "paired where two methods are compared. The paper does not give its traffic size, so "
        "compare efficiencies and rankings with its rows, not absolute figures."
    )


def run(flags: FlagValues) -> None:
    for name in flags.bidders or [""]:
        check_choice("population", name, POPULATIONS)
    from_flags.config_of(flags)
    from_flags.market_of(flags)
    days = generated_days(flags, trains=True)
    if min(int(day.name) for day in days.evaluation) < flags.budget_train_days:
        raise InputError("an evaluation day is also a training day; lower --budget_train_days")
    populations = make_populations(
        flags.bidders, days.earlier, flags.bidder_dir, flags.auctionnet_dir
    )
    config = from_flags.config_of(flags, bidder_digest=from_flags.bidder_digest(flags, populations))

    with runtime.output("reproduce", flags, config) as folder:
        results: dict[str, dict[str, Any]] = {name: {} for name in PARTS}
        with runtime.progress("runs", len(PARTS) * len(populations)) as advance:
            for population, bidder in populations.items():
                for name, part in PARTS.items():
                    path = folder / "parts" / f"{population}-{name}.json"
                    if not path.exists():
                        files.write_json(path, _run_part(flags, part, bidder, days))
                    results[name][population] = files.read_json(path, "methods", "losses")
                    advance(note=f"{population} {name}")
        claims = claims_table(results)
        tables = {"claims": ("The paper's claims", claims), **all_tables(results)}
        write_report(
            folder,
            "q-Boost, measured again",
            _introduction(flags, days),
            tables,
            all_figures(results),
        )
        print(claims.plain())


JOB = Job(__doc__, define, run)
