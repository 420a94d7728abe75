"""Measures every table and figure of the paper's experiments section, and a few of our own."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.scaled import scaled
from qboost_jax.cli import flag_groups, from_flags, runtime
from qboost_jax.cli.days import generated_days
from qboost_jax.cli.job import Job, command
from qboost_jax.cli.own_code import OwnCode, as_file_name, built_in
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.evaluation.days import Days
from qboost_jax.learning.study import Study
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Packed, pack
from qboost_jax.market.kept import KeptDays
from qboost_jax.market.rules import Market, check_choice
from qboost_jax.market.traffic import Day
from qboost_jax.paper import literal
from qboost_jax.paper.design import PARTS, USUAL_PARTS, VALIDATION_DAYS
from qboost_jax.paper.long_run import long_run
from qboost_jax.paper.published import POPULATIONS
from qboost_jax.paper.runs import Plan, run_part
from qboost_jax.paper.write_up import write_up
from qboost_jax.storage.official_agents import missing_agents
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.threads import side_by_side

_SMALL_EVAL_DAYS = 10  # One small day is too noisy to judge the search's winners on.


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    for group in (
        flag_groups.output,
        flag_groups.generated_days,
        flag_groups.rules,
        flag_groups.learning,
    ):
        group(definer)
    definer.items("bidders", list(POPULATIONS), "Populations, one column each; also FILE.py:NAME.")
    definer.boolean("stand_ins", False, "Our weights replace agents that --auctionnet_dir lacks.")
    definer.items("parts", list(USUAL_PARTS), f"Some of {', '.join(PARTS)}; main is always run.")
    definer.integer("budget_train_days", 200, "Training days of qboost_budget.", lower_bound=1)
    definer.integer(
        "first_train_days", None, "Trains this long, and doubles it up to --train_days while "
        "that gains 0.1% of welfare on a validation day.", lower_bound=1,
    )  # fmt: skip
    definer.items("seeds", [], "Further training seeds, for the headline networks.")
    definer.integer(
        "literal_impressions", None, "Searches the published network's learning rate and τ on days "
        "of this size, then trains it for all --train_days in the first population.",
        lower_bound=48,
    )  # fmt: skip
    definer.items("literal_rates", [], "Learning rates to search; by default 0.0001 to 0.1.")
    definer.items("literal_taus", [], "Values of τ to search; by default 0.01 to 1.")


def _seeds(flags: FlagValues) -> list[int]:
    return [seed for seed in from_flags.parsed(flags, "seeds", int) if seed != flags.seed]


def _check(flags: FlagValues, days: Days) -> None:
    for name in flags.parts:
        check_choice("part", name, list(PARTS))
    for seed in _seeds(flags):
        from_flags.market_of(flags, seed=seed)
    for name in ("literal_rates", "literal_taus"):
        if not all(0 < x < float("inf") for x in from_flags.parsed(flags, name, float)):
            raise InputError(f"--{name} must list positive numbers")
    numbers = {int(day.name) for day in days.evaluation}
    if "money" in flags.parts and min(numbers) < flags.budget_train_days:
        raise InputError("an evaluation day is also a training day; lower --budget_train_days")
    if flags.literal_impressions:
        numbers.update(_small_eval_days(days))
    validates = flags.first_train_days or flags.literal_impressions
    if validates and (numbers & set(VALIDATION_DAYS) or flags.train_days > min(VALIDATION_DAYS)):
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


def _search(
    flags: FlagValues, days: Days, populate: Callable[..., Mapping[str, Bidder]]
) -> dict[str, Any]:
    def small(numbers: Sequence[int]) -> AuctionNetDays:
        return AuctionNetDays(numbers, flags.literal_impressions, flags.advertisers)

    say("searching for the published network's learning rate and τ")
    train = small(range(flags.train_days))
    (bidder,) = populate(flags.bidders[:1], train[0]).values()
    return literal.search(
        from_flags.market_of(flags, bidder),
        literal.SmallDays(
            flags.literal_impressions / flags.impressions,
            train,
            [pack(day) for day in small(VALIDATION_DAYS)],
            small(_small_eval_days(days)),
        ),
        from_flags.parsed(flags, "literal_rates", float) or literal.RATES,
        from_flags.parsed(flags, "literal_taus", float) or literal.TAUS,
        _seeds(flags),
    )


def _plan(flags: FlagValues, days: Days, found: Mapping[str, Any] | None) -> Plan:
    packer = KeptDays()

    def study(market: Market, train: Sequence[Day]) -> Study:
        made = from_flags.study_of(flags, market, train, DEFAULT_LAYOUT)
        return dataclasses.replace(made, packer=packer)

    def generated(numbers: Sequence[int]) -> AuctionNetDays:
        return AuctionNetDays(numbers, flags.impressions, flags.advertisers)

    validation: list[Packed] = []
    if flags.first_train_days or found:
        used = VALIDATION_DAYS if days.earlier.is_small else VALIDATION_DAYS[:1]
        validation = [pack(day) for day in generated(used)]
    return Plan(
        study,
        days.train,
        generated(range(flags.budget_train_days)),
        [pack(day) for day in days.evaluation] if len(days.evaluation) == 1 else days.evaluation,
        flags.first_train_days,
        validation,
        literal.quickest(found) if found else {},
    )


def _long_run(
    flags: FlagValues, plan: Plan, bidder: Bidder, found: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    study = plan.study(from_flags.market_of(flags, bidder), plan.days)
    settings = [literal.Setting(*pair) for pair in found["ranking"]["qboost_literal"]]
    with runtime.progress("training qboost_literal", len(plan.days)) as advance:
        return long_run(study, settings, plan.validation, plan.evaluation, folder, advance)


def _part(flags: FlagValues, plan: Plan, name: str, bidder: Bidder) -> dict[str, Any]:
    part = PARTS[name]
    bidder = bidder if part.bid_factor == 1 else scaled(bidder, part.bid_factor)
    market = from_flags.market_of(flags, bidder, **part.settings)
    return run_part(plan, part, market, _seeds(flags) if name == "main" else ())


def run(flags: FlagValues) -> None:
    for name in built_in(flags.bidders or [""]):
        check_choice("population", name, POPULATIONS)
    from_flags.config_of(flags)
    days = generated_days(flags, trains=True)
    from_flags.study_of(flags, from_flags.market_of(flags), days.train, DEFAULT_LAYOUT)
    _check(flags, days)
    has_stand_ins = flags.stand_ins and flags.auctionnet_dir
    stand_ins = missing_agents(flags.auctionnet_dir) if has_stand_ins else []
    own = OwnCode.named_in((), flags.bidders)
    populate = functools.partial(
        make_populations, weights_dir=flags.bidder_dir, auctionnet_dir=flags.auctionnet_dir,
        stand_ins=stand_ins, own=own.bidders,
    )  # fmt: skip
    populations = populate(flags.bidders, days.earlier)
    digest = from_flags.bidder_digest(flags, populations)
    config = from_flags.config_of(flags, bidder_digest=digest, **own.config)
    parts = [name for name in PARTS if name == "main" or name in flags.parts]

    with runtime.output("reproduce", flags, config) as folder:
        kept, first = folder / "parts", flags.bidders[0]
        found = None
        if flags.literal_impressions:
            found = _kept(kept / "literal-search.json", lambda: _search(flags, days, populate))
        plan = _plan(flags, days, found)
        tasks: dict[tuple[str, str], Callable[[], Mapping[str, Any]]] = {}
        if found:  # The longest, so it starts first.
            tasks["literal", first] = functools.partial(
                _long_run, flags, plan, populations[first], found, kept / "literal"
            )
        for name in parts:
            for population, bidder in populations.items():
                tasks[name, population] = functools.partial(_part, flags, plan, name, bidder)

        results: dict[str, dict[str, Any]] = {"search": {first: found}} if found else {}
        with runtime.progress("runs", len(tasks)) as advance:

            def finished(key: tuple[str, str]) -> dict[str, Any]:
                result = _kept(kept / f"{as_file_name(key[1])}-{key[0]}.json", tasks[key])
                advance(note=f"{key[1]} {key[0]}")
                return result

            done = side_by_side(finished, tasks)
        for (name, population), result in zip(tasks, done, strict=True):
            results.setdefault(name, {})[population] = result
        agents = None if flags.auctionnet_dir is None else stand_ins
        print(write_up(folder, results, config, agents, command("reproduce", flags)).plain())


JOB = Job(__doc__, define, run)
