"""What the study found, in plain sentences. Every verdict is worked out from its results."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qboost_jax.market.auctionnet import FULL_SIZE
from qboost_jax.paper import verdicts
from qboost_jax.paper.claims import Claim, claims_of
from qboost_jax.paper.design import seeds_of
from qboost_jax.paper.tables import Results, Run, margin, mean_margin
from qboost_jax.reports.findings import WELFARE
from qboost_jax.reports.page import ASSUMED, GAINED, PAID, SURE, Findings
from qboost_jax.reports.prose import counted, listed, share, span

_NETWORKS = (
    "Our rescaled network is the paper's, with its inputs and output normalised. The C-layer is "
    "the paper's last step, which makes boosts rise steeply enough with an ad's worth."
)
_PAPERS_DAYS = 500
_NEAR = 0.25  # Of a single figure that the paper states.


def _verdict(claim: Claim, results: Results) -> str:
    values = claim.values(results)
    said = claim.sentence.format(span(np.divide(values, 100)))
    if len(values) < len(results["main"]):
        said += f", with {listed(list(results[claim.part]))} bidders"
    if not claim.stated:
        return f"{said}."
    low, high = claim.stated[0], claim.stated[-1]
    if low == high:
        low, high = low * (1 - _NEAR), high * (1 + _NEAR)
    sides = ["below" if x < low else "above" if x > high else "in line with" for x in values]
    if len(values) == 1:
        return f"{said}. That is {sides[0]} the paper's {claim.shown}."
    first, *rest = (x for x in ("above", "in line with", "below") if x in sides)
    counts = [
        f"{first} the paper's {claim.shown} in {sides.count(first)} of {len(values)} populations",
        *(f"{side} it in {sides.count(side)}" for side in rest),
    ]
    return f"{said}. That is {listed(counts)}."


def _figures(runs: Mapping[str, Run], method: str, key: str) -> list[float]:
    """A paired figure in each population that has it, as the mean over seeds."""
    seeds = (
        [run["methods"][name].get(key, {}).get("mean") for name in seeds_of(method, run["methods"])]
        for run in runs.values()
    )
    return [float(np.mean(means)) for means in seeds if means and None not in means]


def _is_small(config: Mapping[str, Any]) -> bool:
    return config["impressions"] < FULL_SIZE or config["train_days"] < _PAPERS_DAYS


def _headline(results: Results, config: Mapping[str, Any]) -> str:
    main = results["main"]
    leads = [mean_margin(run, "qboost") for run in main.values()]
    said = (
        f"Our rescaled network stands at {span(leads, '+')} points against the best baseline in "
        f"{counted(len(main), 'population')} of bidders"
    )
    kept = _figures(main, "qboost", "revenue_share")
    said += f", and keeps {span(kept)}% of the revenue." if kept else "."
    for population, run in results.get("literal", {}).items():
        lead = span([margin(run, "qboost_literal")], "+")
        revenue = share(run["methods"]["qboost_literal"]["revenue_share"]["mean"])
        said += (
            f" The network as published, once tuned, is at {lead} points with {population} "
            f"bidders, and keeps {revenue}."
        )
    return f"{said} The paper reports +2 to +6{', after more training' * _is_small(config)}."


def _paid(results: Results) -> Iterator[str]:
    networks = {"qboost": "our rescaled network", "qboost_literal": "the network as published"}
    for method, who in networks.items():
        if kept := _figures(results["main"], method, "revenue_share"):
            said = (
                f"Under {who}, the platform keeps {span(kept)}% of no boost's revenue, and under "
                f"half in {sum(x < 0.5 for x in kept)} of {counted(len(kept), 'population')}."
            )
            if rises := _figures(results["main"], method, "cost_rise"):
                said += f" What advertisers pay for a conversion changes by {span(rises, '+')}%."
            yield said


def _searched(config: Mapping[str, Any]) -> str:
    return (
        f"The published network's search trains on days of {config['literal_impressions']:,} "
        "impressions. Larger days give steadier gradients, and it may learn more from those."
    )


def _sure(results: Results, config: Mapping[str, Any]) -> Iterator[str]:
    rows = next(iter(results["main"].values()))["methods"]
    days, seeds = len(rows["no_boost"]["days"]["name"]), len(seeds_of("qboost", rows))
    said = f"The figures are from {counted(days, 'evaluation day')} and one training seed"
    yield said + (
        f", or {seeds} for our rescaled network's lead and revenue." if seeds > 1 else "."
    )
    if _is_small(config):
        yield (
            f"The paper trains for {_PAPERS_DAYS} of AuctionNet's days, and this run is smaller. "
            "Where it falls short of the paper, or stops improving sooner, that may be why."
        )
    yield "Unless a title says otherwise, a ± in a table is a 95% interval over the days."
    if "search" in results:
        yield _searched(config)
    else:
        yield (
            "The paper gives no learning rate or τ, and this run did not search for them. So a "
            "poor result of the network as published does not refute the paper."
        )


def _assumed(
    results: Results, config: Mapping[str, Any], stand_ins: Sequence[str] | None
) -> Iterator[str]:
    yield (
        f"Days are AuctionNet's, with {config['impressions']:,} impressions. The paper does not "
        "give its traffic size, so compare efficiencies and rankings with its rows, not absolute "
        "figures."
    )
    training = f"for {counted(config['train_days'], 'day')}"
    if config["first_train_days"] and "main" in results:
        training = f"until they stop improving, for at most {config['train_days']} days"
    if "money" in results:
        training += f", and qboost_budget for {config['budget_train_days']}"
    yield f"Networks train {training}."
    agents = "our own" if stand_ins is None else "AuctionNet's official agents"
    if stand_ins:
        agents += f", with ours standing in for {listed(stand_ins)}"
    yield f"The learned bidders are {agents}. myerson and bsp_am are our adaptations."
    yield (
        f"The seed is {config['seed']} and η = {config['eta']:g}, with {config['budget_rule']} "
        f"budgets and {config['quality_dynamics']} quality dynamics."
    )


def findings(
    results: Results, config: Mapping[str, Any], stand_ins: Sequence[str] | None
) -> Findings:
    """`stand_ins` is None if no official agent was used."""
    searches, assumed = results.get("search", {}), list(_assumed(results, config, stand_ins))
    why = list(verdicts.reasons(searches))
    if "main" not in results:
        played = {name: {"methods": verdicts.played(found)} for name, found in searches.items()}
        paid = list(_paid({"main": played})) or ["There is no revenue to compare."]
        sections = {GAINED: [*why, WELFARE], PAID: paid, SURE: [_searched(config)]}
        return Findings(verdicts.summed_up(searches), sections | {ASSUMED: assumed})
    claims = [_verdict(claim, results) for claim in claims_of(results)]
    if searches:
        claims += [verdicts.summed_up(searches), *why]
    sections = {
        GAINED: [*claims, _NETWORKS, WELFARE],
        PAID: list(_paid(results)) or ["There is no revenue to compare."],
        SURE: list(_sure(results, config)),
        ASSUMED: assumed,
    }
    return Findings(_headline(results, config), sections)
