"""Every setting of an experiment. The market, the learning and the log reader declare their own."""

import functools
from collections.abc import Mapping

from qboost_jax.evaluation.stress import DECLARING
from qboost_jax.experiment.study import Study
from qboost_jax.learning.groundwork import FLOOR
from qboost_jax.logs.schema import Options
from qboost_jax.market import auctionnet, marketplace, varied
from qboost_jax.market.populations import NAMES
from qboost_jax.market.rules import RULES
from qboost_jax.market.traffic import MAX_ADVERTISERS, MAX_CANDIDATES
from qboost_jax.serving.policy import FADE
from qboost_jax.support.settings import POSITIVE, Passed, Setting, Value, between, declared_in, rule

#: The settings that make each generated market, unless others are given.
SIZES: dict[str, dict[str, int]] = {
    "auctionnet": {"impressions": 20_000, "advertisers": auctionnet.ADVERTISERS},
    "marketplace": {
        "impressions": marketplace.IMPRESSIONS,
        "advertisers": marketplace.CAMPAIGNS,
        "candidates": marketplace.CANDIDATES,
    },
    "varied": {"impressions": varied.IMPRESSIONS, "market_seed": 0},
}

_incidental = functools.partial(Setting, incidental=True)
_size = functools.partial(Setting, passed_on=Passed.IN_ITS_MARKET)
_impressions, _advertisers = SIZES["auctionnet"].values()

OUT_DIR = _incidental(
    "out_dir", None, "Where results go; by default a folder under runs/ for these flags.",
    rule(bool, "a folder's name"),
)  # fmt: skip
LOGS = (
    _incidental(
        "log", [], "Files, folders or globs whose periods replace the generated days.", many=True,
        objects=True,
    ),
    *declared_in(Options),
)  # fmt: skip
BUDGET_SCALE = Setting("budget_scale", 1.0, "Multiplies a log's budgets.", POSITIVE)
DAYS = (
    _size("impressions", _impressions, "Per generated day.", between(48, 10**8)),
    _size("advertisers", _advertisers, "In a generated day.", between(1, MAX_ADVERTISERS)),
    Setting(
        "train_days", 30, "Trains on days 0 to N-1, or repeats a log's periods for N days.",
        between(1, 10**6), passed_on=Passed.IF_GENERATED,
    ),
    Setting(
        "eval_days", None, "Days or periods to evaluate on, such as 501,502 or 501-520.", many=True
    ),
)  # fmt: skip
WEIGHTS = (
    _incidental("auctionnet_dir", None, "An AuctionNet checkout, to use its official agents."),
    _incidental("bidder_dir", None, "An output folder of train_bidders, to use its weights."),
)
POLICY = _incidental(
    "policy", None, "A trained policy, the folder of its run, or `shipped`.", objects=True
)
METHOD = Setting("method", "qboost", "The network to train: ours, or your FILE.py:NAME.")
REVENUE_FLOOR = Setting(
    "revenue_floor", None, "Share of the baseline's revenue that fitted methods must keep.", FLOOR,
    kind=float, passed_on=Passed.TO_STRESS, axis="revenue_floors",
)  # fmt: skip

#: `train`, `evaluate`, `stress`, `sweep`, `inspect` and `compare` all take these.
EXPERIMENT = (
    OUT_DIR,
    METHOD,
    Setting("methods", None, "The methods to compare with: ours, or FILE.py:NAME.", many=True),
    Setting(
        "market", "auctionnet", "The generated market.", choices=tuple(SIZES),
        passed_on=Passed.IF_GENERATED,
    ),
    _size("market_seed", 0, "Picks one of the `varied` markets.", between(0, 2**32 - 1)),
    *DAYS,
    _size(
        "candidates", marketplace.CANDIDATES, "Campaigns in each request of the marketplace.",
        between(1, MAX_CANDIDATES),
    ),
    *LOGS,
    BUDGET_SCALE,
    Setting(
        "bidders", None, f"One of {', '.join(NAMES)}, your own FILE.py:NAME, or a list dealt out "
        "to the advertisers in turn. By default cpa, or logged for a log with bids.",
        passed_on=Passed.IF_GENERATED,
    ),
    *WEIGHTS,
    *RULES.values(),
    *declared_in(Study),
    REVENUE_FLOOR,
    Setting("frontier_floors", [], "More floors, to draw frontiers.", FLOOR, float, many=True),
    Setting("stress", False, "In train, ends with the stress test of the new policy."),
    Setting("scenarios", None, "Those of the stress test to play; by default all.", many=True),
    Setting("declaring", DECLARING, "Advertisers who try other declarations.", between(0)),
    _incidental("checkpoint_seconds", 20.0, "Time between checkpoints.", between(0)),
    Setting("chunk", None, "Impressions per chunk, a power of two; by default to suit.", kind=int),
    Setting("devices", 1, "Devices per process to shard over.", between(1, 1024)),
    _incidental("coordinator", None, "HOST:PORT of process 0, to run across processes."),
    _incidental("processes", None, "How many processes there are.", between(1), int),
    _incidental("process_id", None, "Which of them this is, from 0.", between(0), int),
    _incidental("slurm", False, "Takes those three from Slurm."),
)  # fmt: skip
EVALUATION = (
    *EXPERIMENT,
    POLICY,
    FADE,
    Setting("write_log", False, "Writes each method's run as logs/METHOD.csv."),
)


def market_in(settings: Mapping[str, Value]) -> tuple[str, int]:
    """Which generated market a run or a policy of any release is of."""
    return settings.get("market", "auctionnet"), int(settings.get("market_seed", 0))
