"""The paper's four empirical claims, each measured across the populations."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qboost_jax.paper.tables import Results, Run, mean_margin
from qboost_jax.reports.tables import Table

_LITERAL = "qboost_literal"


class Claim(NamedTuple):
    """One way of measuring a claim."""

    label: str  # in the table
    sentence: str  # in the findings, with a place for the figure
    stated: tuple[float, ...]  # by the paper: a range, one figure or none
    part: str  # of the study
    measure: Callable[[Run], float]

    @property
    def shown(self) -> str:
        return "–".join(f"{x:g}" for x in self.stated) or "-"

    def values(self, results: Results) -> list[float]:
        return [self.measure(run) for run in results[self.part].values()]


def days_to_converge(losses: ArrayLike) -> int:
    """The first day by which the loss has made 95% of its fall to the mean of the last quarter."""
    curve = np.asarray(losses)
    final = curve[-max(len(curve) // 4, 1) :].mean()
    return int(np.argmax(curve <= final + 0.05 * max(curve[0] - final, 0))) + 1


def _lead(label: str, who: str, part: str, method: str) -> Claim:
    def measure(run: Run) -> float:
        return 100 * mean_margin(run, method)

    sentence = f"The lead over the best baseline is {{}} points for {who}"
    return Claim(f"Points over the best baseline: {label}", sentence, (2, 6), part, measure)


def _converges(label: str, method: str, stated: int) -> Claim:
    def measure(run: Run) -> float:
        return days_to_converge(np.array(run["losses"][method])[:, 0])

    sentence = f"Our rescaled network takes {{}} days to converge {label}"
    return Claim(f"Days to converge {label}", sentence, (stated,), "main", measure)


def _loses(method: str, against: str, figure: str = "welfare") -> Callable[[Run], float]:
    return lambda run: (
        100 * (1 - run["methods"][method][figure] / run["methods"][against]["welfare"])
    )


def _layer(label: str, who: str, part: str, without: str, method: str) -> Claim:
    sentence = f"The C-layer is worth {{}}% of welfare to {who}"
    loses = _loses(without, method)
    return Claim(f"% lost without the C-layer: {label}", sentence, (10, 15), part, loses)


def _claims(results: Results) -> Iterator[Claim]:
    ours, untrained = "our rescaled network", "an untrained network, where bids are low"
    setting = "briefly trained" if "search" in results else "untuned"
    brief = f"the network as published, {setting}"
    yield _lead("qboost", ours, "main", "qboost")
    yield _lead(_LITERAL, brief, "main", _LITERAL)
    tuned = "the network as published, tuned and trained longer"
    yield _lead(f"{_LITERAL}, the long run", tuned, "literal", _LITERAL)
    yield _lead("the C-layer alone, at low bids", untrained, "low_bids", "uniform_c")
    # Rounds of training start their schedules again, which would hide when the loss settles.
    if not any(run.get("rounds") for run in results["main"].values()):
        yield _converges("with the C-layer", "qboost", 40)
        yield _converges("without it", "qboost_no_c", 82)
    yield Claim(
        "% lost without quality, counting commercial welfare only",
        "Quality is worth {}% of welfare if, like the paper, one stops counting the quality won",
        (25, 30), "main", _loses("qboost_v", "qboost", "commercial_welfare"),
    )  # fmt: skip
    yield Claim(
        "% lost without quality, counting all welfare",
        "Ranking by quality is itself worth {}% of welfare",
        (), "main", _loses("qboost_v", "qboost"),
    )  # fmt: skip
    yield _layer("qboost", ours, "main", "qboost_no_c", "qboost")
    yield _layer(_LITERAL, brief, "main", "qboost_literal_no_c", _LITERAL)
    yield _layer("untrained, at low bids", untrained, "low_bids", "no_boost", "uniform_c")


def claims_of(results: Results) -> list[Claim]:
    """Those that the parts which were run can measure."""
    return [claim for claim in _claims(results) if claim.part in results]


def claims_table(results: Results) -> Table:
    """The lowest, median and highest value over the populations."""
    rows = [
        [x.label, x.shown, *(f"{v:z.1f}" for v in np.quantile(x.values(results), [0, 0.5, 1]))]
        for x in claims_of(results)
    ]
    return Table(["claim", "paper", "lowest", "median", "highest"], rows)
