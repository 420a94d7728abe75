"""What advertisers declare once they have re-tuned, and what is left for them to gain."""

from collections.abc import Iterator, Mapping
from typing import Any

from qboost_jax.evaluation.declarations import NOTABLE
from qboost_jax.evaluation.summary import Row, baseline_of, gain_of
from qboost_jax.learning.retuning import FEW
from qboost_jax.reports.prose import called, listed, points, share
from qboost_jax.reports.tables import Table, percent

NOTE = (
    "Declared terms are in percent of the true ones: the median advertiser's, and the 10th to the "
    "90th percentile. A further move is tried on the evaluation days, by one advertiser at a time, "
    "and its gain is in percent of that advertiser's value."
)


def retuned_in(results: Mapping[str, Any]) -> list[dict[str, Row]]:
    """The rows of a comparison with `--retuning`, and of the scenarios that have it."""
    each = [results.get("methods", {}), *results.get("scenarios", {}).values()]
    return [rows for rows in each if any("retuning" in row for row in rows.values())]


def table(retuned: list[dict[str, Row]]) -> Table:
    def spread(factors: list[float]) -> str:
        low, median, high = (percent(x, digits=0) for x in factors)
        return f"{median} ({low} to {high})"

    def further(gain: Row | None) -> list[str]:
        if gain is None:
            return ["-", "-"]
        return [percent(gain["mean"], None, "+", 1), f"{gain['notable']} of {len(gain['gains'])}"]

    header = [
        "re-tuned for",
        "CPA %",
        "budget %",
        "rounds",
        "further gain %",
        f"over {NOTABLE:.0%}",
    ]
    reports = [(name, row["retuning"]) for rows in retuned for name, row in rows.items()]
    body = [
        [f"{x['aim']}: {name}", spread(x["cpa_factors"]), spread(x["budget_factors"]),
         str(x["rounds"]), *further(x.get("further_gain"))]
        for name, x in reports
    ]  # fmt: skip
    return Table(header, body)


def outcome(retuned: list[dict[str, Row]], name: str) -> Iterator[str]:
    """The method's gain and revenue for each aim."""
    said = []
    for row in (rows[name] for rows in retuned):
        gain, kept = gain_of(row) or {}, row["revenue_share"]["mean"]
        if gain.get("mean") is not None and kept is not None:
            said.append(f"{points(gain)} at {share(kept)} of revenue for {row['retuning']['aim']}")
    if said:
        yield f"Once advertisers have re-tuned what they declare, it stands at {listed(said)}."


def sentences(results: Mapping[str, Any], name: str) -> Iterator[str]:
    for rows in retuned_in(results):
        if name not in rows:
            continue
        own = rows[name]["retuning"]
        cpa, budget = (share(own[key][1]) for key in ("cpa_factors", "budget_factors"))
        said = (
            f"Re-tuning for {own['aim']}, the median advertiser declares {cpa} of its true target "
            f"cost and {budget} of its budget."
        )
        each = {x: rows[x]["retuning"] for x in (name, baseline_of(rows)) if x in rows}
        gains = {key: x.get("further_gain", {}).get("mean") for key, x in each.items()}
        if left := [f"{share(x)} with {called(key)}" for key, x in gains.items() if x is not None]:
            said += f" Of an advertiser's value, a further move would still gain {listed(left)}."
        yield said


def unsettled(results: Mapping[str, Any]) -> Iterator[str]:
    for rows in retuned_in(results):
        for name, row in rows.items():
            if (found := row["retuning"])["moving"] > FEW:
                yield (
                    f"under {name}, {found['moving']:.0%} of the advertisers still gained by a "
                    f"small move when re-tuning for {found['aim']} ended"
                )
