"""From settings to an experiment: its days, its study and who plays. Bad input stops here."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from qboost_jax import compat
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import cpa
from qboost_jax.errors import InputError, check_choice
from qboost_jax.experiment import days as split
from qboost_jax.experiment.devices import start_devices
from qboost_jax.experiment.inheritance import inherit
from qboost_jax.experiment.own_code import OwnCode
from qboost_jax.experiment.settings import LOGS
from qboost_jax.experiment.study import Entry, Study
from qboost_jax.learning import methods
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.methods import BASELINES, NO_BOOST
from qboost_jax.learning.profile import usual_counts
from qboost_jax.learning.retuning import check_reacts
from qboost_jax.learning.scenarios import RETUNED, STRESS
from qboost_jax.market.blocks import Layout
from qboost_jax.market.populations import check_names, names_in
from qboost_jax.market.rules import market_of
from qboost_jax.reports import cautions
from qboost_jax.serving import shipped
from qboost_jax.serving.policy import Policy
from qboost_jax.storage import run_folder
from qboost_jax.storage.policies import load_policy
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.settings import Settings, fields_from

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """What the runner works on.

    Attributes:
      config: what makes the run the one that it is.
      compared, stressed: the methods that play the evaluation days, and the stress test.
      names: all of those, and the baseline.
      bidders: a user's own, by name.
    """

    settings: Settings
    config: dict[str, Any]
    days: split.Days
    study: Study
    compared: list[str]
    stressed: list[str]
    names: list[str]
    bidders: Mapping[str, Bidder]
    mesh: Mesh | None

    @property
    def provenance(self) -> dict[str, Any]:
        """The start of `results.json`: the settings with their sources, and what to mind."""
        sources = ["log", "policy", *(each.name for each in LOGS if self.settings.log)]
        named = {key: self.settings.stored(key) for key in sources if key in self.settings}
        seen = {"seen_days": self.days.seen} if self.days.seen else {}
        return {"config": self.config | named, **self.days.of_log, **seen}

    def resume_in(self, folder: Path) -> None:
        """Lets the study go on with the kind of network that the folder's run began."""
        if self.settings.get("policy") is None:
            self.study.with_ramp = compat.trained_a_ramp(run_folder.stored_config(folder))


def bidder_digest(settings: Settings, bidders: Tree) -> str | None:
    """Ties a run to the weights that it was given, wherever they are stored."""
    return files.digest(bidders) if settings.bidder_dir or settings.auctionnet_dir else None


def _lineup(
    job: str, settings: Settings, study: Study, policy: Policy | None, own: OwnCode
) -> tuple[list[str], list[str]]:
    """Who is compared, and who is stressed. Jobs differ in nothing else."""
    listed, baseline = settings.methods, settings.baseline
    named = [policy.name] if policy else []
    named += BASELINES if listed is None and job not in ("stress", "ab_test") else listed or ()
    for name in filter(study.needs_training, (*named, baseline)):
        if job in ("evaluate", "stress", "ab_test") and name not in (*own.methods, baseline):
            raise InputError(
                f"{name} has to be trained: run `train --method={name}`, then give --policy"
            )
    compared, stressed = [*named, baseline], named * settings.stress
    if job in ("train", "sweep"):
        methods.trainable_of(study.recipe(settings.method), settings.method)
        if settings.method == baseline:
            raise InputError(f"{baseline} cannot be its own baseline; choose another --baseline")
        compared = [settings.method, *BASELINES, *(listed or ()), baseline]
        stressed = [settings.method, *(listed or ())] * settings.stress
    elif job == "stress":
        if settings.retuning:
            _log.info("note: --retuning is for comparisons; stress has a scenario for each aim")
        compared, stressed = [], named
        if not set(named) - {baseline}:
            raise InputError(
                f"nothing to stress: give --policy, or --methods other than {baseline}"
            )
    elif job == "ab_test":
        if len(set(named) - {baseline}) != 1:
            raise InputError(f"give a --policy, or one of --methods other than {baseline}, to test")
        stressed = []
    elif job == "evaluate":
        if not named:
            raise InputError("nothing to evaluate: give --methods or --policy")
        limited = settings.frontier_floors or Goal.of(settings) != Goal()
        is_wanted = limited or baseline != NO_BOOST or own.methods.keys() & set(listed or ())
        compared, stressed = compared if is_wanted else named, []
    return list(dict.fromkeys(compared)), [x for x in dict.fromkeys(stressed) if x != baseline]


def _adopt(study: Study, policy: Policy, job: str, settings: Settings) -> None:
    """Its knobs are fitted again if the run asks for another goal."""
    its_goal = Goal.of(policy.settings)._asdict()
    changed = any(settings[x] != its_goal[x] for x in its_goal.keys() & settings.given.keys())
    refits = job != "stress" and (changed or settings.frontier_floors)
    if refits and settings.fade:
        raise InputError("--fade applies to the policy as it is; other limits would fit it again")
    played = policy.faded(settings.fade)
    study.own[policy.name] = (policy.algorithm or policy.name) if refits else played
    study.lend(policy)


def _policy(settings: Settings, own: OwnCode) -> Policy | None:
    if isinstance(given := settings.get("policy"), Policy | None):
        return given
    if shipped.is_named(settings.get("policy")):
        return shipped.shipped_policy()
    return load_policy(given, own.methods.get(settings.method))


def _check_goal(settings: Settings) -> None:
    asks_quality = settings.objective == "quality" or settings.quality_floor is not None
    if asks_quality and 0 in (settings.get("xis") or [settings.xi]):
        raise InputError("with --xi=0 no ad has quality, so it can be no objective and no floor")


def _check_scenarios(settings: Settings, own: OwnCode) -> None:
    if settings.scenarios == []:
        raise InputError("--scenarios is empty")
    for name in settings.scenarios or ():
        its_own = [settings.bidders] * bool(own.bidders)
        check_choice("scenario", name, [*STRESS, *RETUNED, "logged", *its_own])


def _split(
    settings: Settings, study: Study, names: list[str], policies: list[Policy]
) -> split.Days:
    if settings.eval_days == []:
        raise InputError("--eval_days is empty")
    learns = bool(settings.retuning) or any(study.recipe(name).fixed is None for name in names)
    if not settings.log:
        return split.generated(settings, learns, policies)
    out_dir = settings.out_dir
    earlier_run = run_folder.stored_config(Path(out_dir).expanduser()) if out_dir else {}
    return split.logged(compat.keeping_dense(settings, earlier_run), learns, policies, earlier_run)


def _bidders(settings: Settings, days: split.Days, own: OwnCode) -> tuple[str, Bidder]:
    has_bids = days.earlier.bid_levels is not None
    name = settings.bidders or ("logged" if has_bids else "cpa")
    if name == "logged" and not has_bids:
        raise InputError("--bidders=logged needs a --log with a bid column")
    if "online_lp" in names_in(name) and days.earlier.name == days.evaluation[0].name:
        _log.warning("online_lp plans on period %s, which is also evaluated", days.earlier.name)
    weights = settings.bidder_dir, settings.auctionnet_dir
    return name, make_populations([name], days.earlier, *weights, own=own.bidders)[name]


def set_up(
    job: str,
    settings: Settings,
    entries: Mapping[str, Entry] | None = None,
    bidders: Mapping[str, Bidder] | None = None,
) -> Experiment:
    """`job` is a command's name, or `compare`. `entries` and `bidders` are Python's, by name."""
    mesh = start_devices(settings)
    market_of(settings, cpa())  # Before a user's code runs, or a long log is read.
    population = [] if settings.bidders is None else names_in(settings.bidders)
    named = [settings.method, *(settings.methods or ()), settings.baseline]
    own = OwnCode.named_in(named, population, entries or {}, bidders or {})
    check_names(population, own.bidders)
    asked = settings
    if policy := _policy(settings, own):
        settings = inherit(settings, policy, job == "stress")
    elif settings.get("fade"):
        raise InputError("--fade needs a --policy")
    settings = split.sized(settings)
    _check_goal(settings)
    _check_scenarios(settings, own)
    layout = Layout(settings.chunk, None if job == "sweep" else mesh)  # A sweep shards its cells.
    study = Study(
        market_of(settings, cpa()), (), **fields_from(Study, settings), layout=layout,
        baseline_floor=settings.revenue_floor, own=dict(own.methods),
    )  # fmt: skip
    if policy:
        _adopt(study, policy, job, settings)
    compared, stressed = _lineup(job, settings, study, policy, own)
    names = list(dict.fromkeys((*compared, *stressed, settings.baseline)))
    policies = [x for x in (policy, *own.methods.values()) if isinstance(x, Policy)]
    for each in policies:
        if (units := each.settings["value_units"]) != settings.value_units:
            _log.warning("the policy %s was trained in %s units", each.name, units)

    days = _split(settings, study, names, policies)
    if shipped.is_named(settings.get("policy")):  # It takes the shape of the day from these days.
        policy = shipped.shipped_policy(usual_counts(days.train or [days.earlier]))
        _adopt(study, policy, job, settings)
    split.check_squash(asked, days.log)
    settings = split.ruled(settings, days.log) if days.log else settings
    if days.seen:
        _log.warning(cautions.of_seen(days.seen))
    population_name, bidder = _bidders(settings, days, own)
    if settings.retuning:
        check_reacts(bidder)
    settings = settings.replace(bidders=population_name)
    study.market, study.days = market_of(settings, bidder), days.train
    config = settings.config(
        eval_days=[day.name for day in days.evaluation],
        log_digest=days.digest,
        bidder_digest=bidder_digest(settings, bidder),
        **own.config,
    )
    if policy:
        config["policy_digest"] = policy.digest
    for name in filter(study.needs_training, names):
        study.schedule_for(methods.trainable_of(study.recipe(name), name))
    own.try_out(study, days.evaluation[0], names)
    return Experiment(settings, config, days, study, compared, stressed, names, own.bidders, mesh)
