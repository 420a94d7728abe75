"""What the network as published comes to in each population, after a search of its own."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qboost_jax.evaluation.intervals import half_width, ratio
from qboost_jax.paper import published
from qboost_jax.paper.design import PAPER_BASELINES, seeds_of
from qboost_jax.paper.long_run import NAME
from qboost_jax.paper.tables import Run, best_rival, over_seeds, paper_margins
from qboost_jax.reports.prose import listed
from qboost_jax.reports.tables import Table, percent

REPRODUCES, LEADS, LEARNS, IDLE = (
    "leads as in the paper", "leads, by less", "learns, with no clear lead", "no clear learning",
)  # fmt: skip


class Gain(NamedTuple):
    """Of the network over another method, as a share of the optimum."""

    by_seed: list[float]
    days_ci95: float | None  # of their mean, over the days

    @property
    def mean(self) -> float:
        return float(np.mean(self.by_seed))

    @property
    def doubt(self) -> float:
        """The 95% half-width over the seeds; with one seed, over the days."""
        return half_width(self.by_seed) or self.days_ci95 or 0


def played(found: Run) -> Run:
    """Earlier releases did not play a search's winners at the study's size."""
    return found.get("full_size", found)["methods"]


def gain_over(rows: Run, other: str) -> Gain:
    seeds = [rows[name] for name in seeds_of(NAME, rows)]
    by_seed = [row["gain_over"][other]["mean"] or 0 for row in seeds]
    by_day = np.mean([row["days"]["welfare"] for row in seeds], axis=0)
    days = ratio(by_day - rows[other]["days"]["welfare"], rows["no_boost"]["days"]["optimum"])
    return Gain(by_seed, days["ci95"])


def lead(rows: Run) -> Gain:
    """Over the best of the paper's baselines."""
    return gain_over(rows, best_rival(rows, PAPER_BASELINES))


def stated_lead(population: str) -> float | None:
    return dict(zip(published.POPULATIONS, paper_margins(), strict=True)).get(population)


def verdict(population: str, found: Run) -> str:
    """`uniform_c` is the network before training, so only a gain over it is learning."""
    ahead, learned = lead(played(found)), gain_over(played(found), "uniform_c")
    if learned.mean <= learned.doubt:
        return IDLE
    if ahead.mean <= ahead.doubt:
        return LEARNS
    stated = stated_lead(population) or 0.02  # The least that the paper claims.
    return REPRODUCES if ahead.mean + ahead.doubt >= stated else LEADS


def table(searches: Mapping[str, Run]) -> Table:
    def row(population: str, found: Run) -> list[str]:
        rows, stated = played(found), stated_lead(population)
        seeds = [rows[name] for name in seeds_of(NAME, rows)]
        return [
            population,
            *(f"{x:g}" for x in found["ranking"][NAME][0]),
            over_seeds([x["efficiency"] for x in seeds]),
            over_seeds(gain_over(rows, "uniform_c").by_seed, "+"),
            over_seeds(lead(rows).by_seed, "+"),
            percent(lead(rows).days_ci95, digits=1),
            percent(max(lead(rows).by_seed), None, "+", 1),
            "-" if stated is None else percent(stated, None, "+", 1),
            over_seeds(lead(found["methods"]).by_seed, "+"),
            over_seeds([x["revenue_share"]["mean"] for x in seeds]),
            verdict(population, found),
        ]

    header = [
        "bidders", "learning rate", "τ", "efficiency", "over the untrained network",
        "over the best baseline", "its ± over days", "its best seed", "the paper's",
        "on small days", "revenue", "verdict",
    ]  # fmt: skip
    return Table(header, [row(*each) for each in searches.items()])


def summed_up(searches: Mapping[str, Run]) -> str:
    said = {population: verdict(population, found) for population, found in searches.items()}
    groups = {
        REPRODUCES: "it leads the best baseline by as much as the paper says",
        LEADS: "it leads, by less than the paper says",
        LEARNS: "it learns, and has no clear lead",
        IDLE: "it is not clearly better than before training",
    }
    sentences = [
        f"With {listed(names)} bidders {words}."
        for kind, words in groups.items()
        if (names := [name for name in said if said[name] == kind])
    ]
    return " ".join(["We searched the published network's settings.", *sentences])


def reasons(searches: Mapping[str, Run]) -> Iterator[str]:
    """What the trained networks read."""
    if pulls := [each for found in searches.values() for each in found.get("pulls", ())]:
        value, budget = ([each[name] for each in pulls] for name in ("value", "budget"))
        most = np.max(np.divide(value, np.maximum(budget, 1e-30)))
        yield (
            f"In the median of its {len(pulls)} trainings, the published network's output moves "
            f"with the remaining budget {np.median(budget):,.1f} times as far as bids differ, and "
            f"with an ad's value {np.median(value):.1g} times. An input can reorder bids only if "
            f"that is near 1 or more. In none is the second figure over {most:.1g} of the first."
        )
