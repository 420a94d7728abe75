"""Measures every table and figure of the paper's experiments section, and a few of our own."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import cpa
from qboost_jax.bidders.scaled import scaled
from qboost_jax.cli.job import Job, command
from qboost_jax.errors import InputError, check_choice
from qboost_jax.experiment import days as split
from qboost_jax.experiment.days import Days
from qboost_jax.experiment.experiment import bidder_digest
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.own_code import OwnCode, as_file_name, built_in
from qboost_jax.experiment.settings import DAYS, OUT_DIR, WEIGHTS
from qboost_jax.experiment.study import Study
from qboost_jax.learning.goal import Goal
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.kept import KeptDays
from qboost_jax.market.rules import FORMAT, RULES, Market, market_of
from qboost_jax.paper import literal
from qboost_jax.paper.design import LITERALS, PARTS, USUAL_PARTS, VALIDATION_DAYS
from qboost_jax.paper.long_run import long_run
from qboost_jax.paper.published import POPULATIONS
from qboost_jax.paper.runs import Plan, run_part
from qboost_jax.paper.write_up import write_up
from qboost_jax.storage.official_agents import missing_agents
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import (
    POSITIVE,
    Setting,
    Settings,
    between,
    declared_in,
    fields_from,
)
from qboost_jax.support.threads import side_by_side

_log = logging.getLogger(__name__)

#: Small ones, and of the study's size. One day is too noisy to judge the search's winners on.
_SMALL_EVAL_DAYS, _FULL_EVAL_DAYS = 10, 5

_NOT_THE_PAPERS = (*Goal._fields, "baseline", "retuning", "max_declared_budget")
SETTINGS = (
    OUT_DIR, *DAYS, *WEIGHTS, *FORMAT,
    *(RULES[name] for name in ("seed", "eta", "budget_rule", "quality_dynamics")),
    *(each for each in declared_in(Study) if each.name not in _NOT_THE_PAPERS),
    Setting("bidders", list(POPULATIONS), "One column each; also FILE.py:NAME.", many=True),
    Setting("stand_ins", False, "Our weights replace agents that --auctionnet_dir lacks."),
    Setting("parts", list(USUAL_PARTS), "main is always run.", choices=tuple(PARTS), many=True),
    Setting("budget_train_days", 200, "Training days of qboost_budget.", between(1)),
    Setting(
        "first_train_days", None, "Trains this long, and doubles it up to --train_days while "
        "that gains 0.1% of welfare on a validation day.", between(1), int,
    ),
    Setting(
        "seeds", [], "Further training seeds, for the headline networks.", RULES["seed"].check, int,
        many=True,
    ),
    Setting(
        "literal_impressions", None, "Searches the published network's learning rate and τ on days "
        "of this size, in each population. In the first, it then trains at full size too.",
        between(48), int,
    ),
    Setting("search_only", False, "Makes that search and its tables, and nothing else."),
    Setting("literal_rates", [], "To try; by default 0.00003 to 0.1.", POSITIVE, float, many=True),
    Setting("literal_taus", [], "To try; by default 0.0003 to 1.", POSITIVE, float, many=True),
)  # fmt: skip


def _seeds(settings: Settings) -> list[int]:
    return [seed for seed in dict.fromkeys(settings.seeds) if seed != settings.seed]


def _check(settings: Settings, days: Days) -> None:
    numbers = {int(day.name) for day in days.evaluation}
    if "money" in settings.parts and min(numbers) < settings.budget_train_days:
        raise InputError("an evaluation day is also a training day; lower --budget_train_days")
    if settings.search_only and not settings.literal_impressions:
        raise InputError("--search_only needs --literal_impressions, the size of its days")
    if settings.literal_impressions:
        numbers.update(_small_eval_days(days))
    validates = settings.first_train_days or settings.literal_impressions
    if validates and (numbers & set(VALIDATION_DAYS) or settings.train_days > min(VALIDATION_DAYS)):
        raise InputError(
            f"days {min(VALIDATION_DAYS)} to {max(VALIDATION_DAYS)} are for validation; "
            "keep --train_days and --eval_days clear of them"
        )


def _small_eval_days(days: Days) -> range:
    first = int(days.evaluation[0].name)
    return range(first, first + _SMALL_EVAL_DAYS)


def _kept(path: Path, make: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
    """A finished piece of the study, which a repeated command does not run again."""
    if not path.exists():
        files.write_json(path, make())
    return files.read_json(path, "methods", "losses")


def _searches(
    settings: Settings, days: Days, populate: Callable[..., Mapping[str, Bidder]], folder: Path
) -> dict[str, dict[str, Any]]:
    """By population. Only the first also has the network without its C-layer."""
    if not (size := settings.literal_impressions):
        return {}

    def generated(numbers: Sequence[int], impressions: int = size) -> AuctionNetDays:
        return AuctionNetDays(numbers, impressions, settings.advertisers)

    unseen = _small_eval_days(days)
    small = literal.SmallDays(
        size / settings.impressions,
        generated(range(settings.train_days)),
        [pack(day) for day in generated(VALIDATION_DAYS)],
        generated(unseen),
        generated(unseen[:_FULL_EVAL_DAYS], settings.impressions),
    )
    rates = list(dict.fromkeys(settings.literal_rates)) or literal.RATES
    taus = list(dict.fromkeys(settings.literal_taus)) or literal.TAUS
    found: dict[str, dict[str, Any]] = {}
    for population, bidder in populate(settings.bidders, small.train[0]).items():
        _log.info("searching for the published network's settings with %s bidders", population)
        stem, names = (as_file_name(population), LITERALS[:1]) if found else ("literal", LITERALS)
        search = functools.partial(
            literal.search, market_of(settings, bidder), small, rates, taus, _seeds(settings), names
        )
        found[population] = _kept(folder / f"{stem}-search.json", search)
    return found


def _plan(settings: Settings, days: Days) -> Plan:
    def generated(numbers: Sequence[int]) -> AuctionNetDays:
        return AuctionNetDays(numbers, settings.impressions, settings.advertisers)

    learning = fields_from(Study, settings)
    validation: list[Packed] = []
    if settings.first_train_days or settings.literal_impressions:
        used = VALIDATION_DAYS if days.earlier.is_small else VALIDATION_DAYS[:1]
        validation = [pack(day) for day in generated(used)]
    return Plan(
        Study(market_of(settings, cpa()), days.train, **learning, packer=KeptDays()),
        generated(range(settings.budget_train_days)),
        [pack(day) for day in days.evaluation] if len(days.evaluation) == 1 else days.evaluation,
        settings.first_train_days,
        validation,
    )


def _long_run(
    settings: Settings, plan: Plan, bidder: Bidder, found: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    study = dataclasses.replace(plan.study, market=market_of(settings, bidder))
    ranking = [literal.Setting(*pair) for pair in found["ranking"]["qboost_literal"]]
    with progress("training qboost_literal", len(study.days)) as advance:
        return long_run(study, ranking, plan.validation, plan.evaluation, folder, advance)


def _part(settings: Settings, plan: Plan, name: str, bidder: Bidder) -> dict[str, Any]:
    part = PARTS[name]
    bidder = bidder if part.bid_factor == 1 else scaled(bidder, part.bid_factor)
    market = market_of(settings, bidder).replace(**fields_from(Market, part.settings))
    return run_part(plan, part, market, _seeds(settings) if name == "main" else ())


def _runs(
    settings: Settings,
    days: Days,
    populations: Mapping[str, Bidder],
    searches: Mapping[str, Mapping[str, Any]],
    folder: Path,
) -> dict[str, dict[str, Any]]:
    """By part and population."""
    plan, first = _plan(settings, days), settings.bidders[0]
    tasks: dict[tuple[str, str], Callable[[], Mapping[str, Any]]] = {}
    if searches:  # The longest, so it starts first.
        tasks["literal", first] = functools.partial(
            _long_run, settings, plan, populations[first], searches[first], folder / "literal"
        )
    for name in (name for name in PARTS if name == "main" or name in settings.parts):
        for population, bidder in populations.items():
            own = plan
            if searches:
                leaders = literal.quickest(searches[first]) | literal.quickest(searches[population])
                own = dataclasses.replace(plan, literals=leaders)
            tasks[name, population] = functools.partial(_part, settings, own, name, bidder)

    with progress("runs", len(tasks)) as advance:

        def finished(key: tuple[str, str]) -> dict[str, Any]:
            result = _kept(folder / f"{as_file_name(key[1])}-{key[0]}.json", tasks[key])
            advance(note=f"{key[1]} {key[0]}")
            return result

        done = side_by_side(finished, tasks)
    results: dict[str, dict[str, Any]] = {}
    for (name, population), result in zip(tasks, done, strict=True):
        results.setdefault(name, {})[population] = result
    return results


def run(settings: Settings) -> None:
    for name in built_in(settings.bidders or [""]):
        check_choice("population", name, POPULATIONS)
    market_of(settings, cpa())
    days = split.generated(settings, trains=True)
    _check(settings, days)
    has_stand_ins = settings.stand_ins and settings.auctionnet_dir
    stand_ins = missing_agents(settings.auctionnet_dir) if has_stand_ins else []
    own = OwnCode.named_in((), settings.bidders)
    populate = functools.partial(
        make_populations, weights_dir=settings.bidder_dir, auctionnet_dir=settings.auctionnet_dir,
        stand_ins=stand_ins, own=own.bidders,
    )  # fmt: skip
    populations = populate(settings.bidders, days.earlier)
    digest = bidder_digest(settings, populations)
    config = settings.config(bidder_digest=digest, **own.config)

    with output("reproduce", settings, config) as (folder, _):
        searches = _searches(settings, days, populate, folder / "parts")
        results = {"search": searches} if searches else {}
        if not settings.search_only:
            results |= _runs(settings, days, populations, searches, folder / "parts")
        agents = None if settings.auctionnet_dir is None else stand_ins
        print(write_up(folder, results, config, agents, command("reproduce", settings)).plain())


JOB = Job(__doc__, SETTINGS, run)
