"""What exists only for the runs and policies of earlier releases. `io` keeps an old import path."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qboost_jax.support.settings import Settings

if TYPE_CHECKING:
    from qboost_jax.logs.log import Log

#: The settings of format 1. A run's default folder is named after all of these, but after later
#: ones only where they differ from their defaults, so a new setting moves no run.
_FIRST_SETTINGS = frozenset((
    "advertisers", "auction", "bidders", "budget_rule", "budget_scale", "budget_train_days",
    "chunk", "devices", "eta", "etas", "eval_days", "fit_days", "frontier_floors", "games",
    "gradient_impressions", "horizons", "impressions", "instances", "learning_rate", "max_reserve",
    "method", "methods", "parts", "quality_dynamics", "revenue_floor", "rl_data", "scale", "seed",
    "seeds", "slot_weights", "slots", "steps", "tau_end", "tau_start", "train_days", "value_units",
    "vectorise", "write_log", "xi", "xis",
))  # fmt: skip
_LATER_IN = {"reproduce": {"parts", "seeds"}}  # Other jobs had these names from the start.


def later_defaults(job: str, settings: Settings) -> dict[str, Any]:
    """What a stored run had in effect, if it does not name a setting."""
    usual = Settings(settings.declared.values(), {}).config()
    return {k: x for k, x in usual.items() if k not in _FIRST_SETTINGS - _LATER_IN.get(job, set())}


def keeping_dense(settings: Settings, earlier_config: Mapping[str, Any]) -> Settings:
    """Lays a log out as a run or policy of format 1 knew it, unless a layout was asked for."""
    predates_lists = earlier_config.get("log_digest") and "market" not in earlier_config
    asked = "layout" in settings.given or not settings.log
    return settings.replace(layout="dense_if_fits") if predates_lists and not asked else settings


def trained_a_ramp(earlier_config: Mapping[str, Any]) -> bool:
    """Whether a stored run began before format 6, so that its robust networks are `ramp.py`'s."""
    return bool(earlier_config) and "give_back" not in earlier_config


def _took_spent_bids(settings: Settings, earlier_config: Mapping[str, Any]) -> bool:
    """Whether a run of format 1 was on this log, which it read with spent advertisers' zeros."""
    from qboost_jax.logs.reader import Log, open_log
    from qboost_jax.logs.schema import options_of

    digest = earlier_config.get("log_digest")
    if not digest or "market" in earlier_config or isinstance(settings.log[0], Log):
        return False
    options = dataclasses.replace(options_of(settings), spent_bids=True)
    return open_log(settings.log, settings.budget_scale, options).digest_without_rules == digest


def read_otherwise(settings: Settings, log: "Log", earlier_config: Mapping[str, Any]) -> str | None:
    """If an earlier release's run was on this log, what it made of the log that we would not."""
    knew_rules = "floor" in earlier_config
    if not knew_rules and earlier_config.get("log_digest") == log.digest_without_rules:
        return "read no floors, rank weights, click rates or slots"
    if _took_spent_bids(settings, earlier_config):
        return "took spent advertisers' zeros for bids"
    return None
