"""A run's settings, in sentences for someone who has not seen its flags."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.learning.scenarios import RETUNED, STRESS, Scenario
from qboost_jax.logs.schema import SLOTS
from qboost_jax.market.rules import RULES
from qboost_jax.reports.prose import counted, listed

_BIDDERS = {
    "cpa": "bid their true value until their budget ends. They do not pace, which flatters a gain",
    "paced": "adjust their bids through the day, to keep their budget and their target cost",
    "pid": "adjust their bids to spend their budget, whatever a conversion costs",
    "online_lp": "plan their spend on an earlier day's prices",
    "mix": "follow AuctionNet's mix of nine strategies",
    "logged": "bid what the log holds, and do not react to a boost",
    "best_response": "replay each day until they win the most that their limits allow",
    "shading": "replay each day to find the bids with the most profit",
    "throttled": "keep their bid, and sit out a share of the requests to keep their budget",
    "paced_warm": "pace, and start each day from yesterday's multiplier",
    "paced_estimates": "pace, and bid on the platform's estimates, as its own auto-bidders would",
    "paced_nonuniform": "pace, and bid less than in proportion on their best impressions",
    "erratic": "bid low and unevenly",
    "overbidding": "bid high and unevenly",
    **{name: f"follow a network that {name.upper()} trained offline" for name in ALGORITHMS},
}
_SAID = (
    "seed", "eta", "xi", "value_units", "budget_rule", "quality_dynamics", "value_noise",
    "value_bias", "forecast", "budget_factor", "auction", "slots", "slot_weights", "floor",
    "price_increment", "squash",
)  # fmt: skip
_DAYS_LISTED = 4
_AUCTIONS = {
    "second_price": "at the second price", "gsp": "at the generalised second price",
    "vcg": "at VCG prices", "first_price": "at the winner's own bid",
}  # fmt: skip


def _days(names: Sequence[str]) -> str:
    if len(names) > _DAYS_LISTED:
        return f"{len(names)} days, from {names[0]} to {names[-1]}"
    return f"day{'s' * (len(names) > 1)} {listed(names)}"


def _traffic(config: Mapping[str, Any]) -> str:
    days = f"The figures are from {_days(config['eval_days'])}."
    if config.get("log_digest"):
        source = f" {listed(config['log'])}" if config.get("log") else ""
        scale = config.get("budget_scale", 1)
        scaled = f", with budgets times {scale:g}" if scale != 1 else ""
        return f"The traffic is that of the log{source}{scaled}. {days}"
    size = f"{config['advertisers']:,} advertisers and {config['impressions']:,} impressions a day"
    if config.get("market") == "marketplace":
        return (
            f"The market is generated, not real: a marketplace of {size}, with "
            f"{config['candidates']} candidates for each. {days}"
        )
    if config.get("market") == "varied":
        which = f"number {config['market_seed']} of the varied family"
        return f"The market is generated, not real: {which}, with {size}. {days}"
    return f"The market is generated, not real: AuctionNet's, with {size}. {days}"


def _setting(config: Mapping[str, Any], name: str, axis: str) -> str:
    """A sweep's values along `axis`, or else the one of `name`."""
    return listed([f"{float(x):g}" for x in config.get(axis) or [config.get(name, 0)]], "or")


def _knowledge(config: Mapping[str, Any]) -> str:
    errors = {
        "each impression": _setting(config, "value_noise", "value_noises"),
        "each advertiser and day": _setting(config, "value_bias", "value_biases"),
    }
    made = [f"σ = {sigma} for {what}" for what, sigma in errors.items() if sigma != "0"]
    values = (
        f"sees values with log-normal errors, of {listed(made)}"
        if made
        else "knows every value exactly, which no real one does"
    )
    stale = config.get("forecast") == "last_tick"
    traffic = "takes the last tick for its forecast" if stale else "knows each tick's traffic ahead"
    return f"The platform {values}. It {traffic}."


def _platform(results: Mapping[str, Any]) -> Iterator[str]:
    config = results["config"]
    rules = {
        "floor": "a floor of {:g}", "price_increment": "a price increment of {:g}",
        "squash": "click rates squashed to the power {:g}",
    }  # fmt: skip
    given = {name: config.get(name, RULES[name].default) for name in rules}
    said = [rules[name].format(x) for name, x in given.items() if x != RULES[name].default]
    if columns := results.get("rule_columns"):
        said.append(f"the log's own {listed(columns)}")
    if said:
        yield f"Under every method, the auction has {listed(said)}."
    if (days := config.get("period_days", 1)) > 1:
        yield f"One budget spans {days} days. Each “day” in this report is such a period."


def _rules(results: Mapping[str, Any]) -> Iterator[str]:
    config = results["config"]
    if config["value_units"] == "money":
        yield "Value is counted in money, so what an advertiser wins past its budget adds nothing."
    else:
        yield (
            "Value is counted in conversions, as in the paper. Budgets then hardly limit welfare, "
            "so a strong boost looks better than it would with --value_units=money."
        )
    slots = counted(len(config["slot_weights"]) or config["slots"], "slot")
    slots = f"up to {slots}" if SLOTS in results.get("rule_columns", ()) else slots
    budgets = "Nobody overspends" if config["budget_rule"] == "hard" else "Budgets can be overspent"
    factor = config.get("budget_factor", 1)
    yield (
        f"Each impression sells {slots} {_AUCTIONS[config['auction']]}. {budgets}"
        + (f", and all budgets are multiplied by {factor:g}." if factor != 1 else ".")
    )
    yield from _platform(results)


def _quality(results: Mapping[str, Any]) -> str:
    config = results["config"]
    if _setting(config, "xi", "xis") == "0":
        return "Quality does not count, in the ranking or in welfare: ξ is 0."
    scores = "move with users' reactions" if config["quality_dynamics"] == "paper" else "stay fixed"
    source = f"simulated, with scores that {scores}"
    if results.get("quality_is_logged"):
        source = "the log's own"
    elif config.get("log_digest") and "quality_is_logged" not in results:  # An earlier release's.
        source = f"the log's own if it has that column, and otherwise {source}"
    return f"Quality counts with a weight ξ of {_setting(config, 'xi', 'xis')}. It is {source}."


def _others(config: Mapping[str, Any]) -> Iterator[str]:
    """Rules of the market that have no sentence of their own, where they are not the usual."""
    for name, each in RULES.items():
        if name not in _SAID and config.get(name, each.default) != each.default:
            yield f"--{name} is {config[name]}: {each.help}"


def _retuning(aim: str) -> str:
    return (
        "Under each method, advertisers have re-tuned the target cost and the budget that they "
        f"declare, for the most {aim}. They stop at their true budgets, and true values count."
    )


def of_scenario(name: str) -> str:
    """What a scenario of the stress test is."""
    usual = Scenario()
    if name in RETUNED:
        return f"Bidders are {usual.bidders}. {_retuning(RETUNED[name])}"
    scenario = STRESS.get(name, usual._replace(bidders=name))
    changes = {
        "value_noise": f"Each value is seen with an error of {scenario.value_noise:.0%}.",
        "value_bias": f"Each advertiser's values are off by {scenario.value_bias:.0%} all day.",
        "budget_factor": f"Budgets are multiplied by {scenario.budget_factor:g}.",
        "moving_scores": "Quality scores move with users' reactions.",
    }
    if said := [x for key, x in changes.items() if getattr(scenario, key) != getattr(usual, key)]:
        return " ".join([f"Bidders are {scenario.bidders}.", *said])
    return f"Bidders {_BIDDERS.get(name, 'are your own')}."


def of(results: Mapping[str, Any]) -> list[str]:
    """Of any job's `results.json`. A stress test alone has bidders and errors of its own."""
    config, bidders = results["config"], results["config"]["bidders"]
    played = [
        f"Bidders are {bidders}" + (f": they {_BIDDERS[bidders]}." if bidders in _BIDDERS else "."),
        *([_retuning(config["retuning"])] if config.get("retuning") else []),
        _knowledge(config),
    ]
    if "scenarios" in results:
        stress = (
            "The stress test has bidders of its own, which a table below describes. In it the "
            f"platform sees values with errors of {Scenario().value_noise:.0%} or more."
        )
        played = [*played, stress] if "methods" in results else [stress]
    read = [f"In reading the log: {text}." for text in results.get("assumptions", ())]
    return [_traffic(config), *played, *_rules(results), _quality(results), *_others(config), *read]
