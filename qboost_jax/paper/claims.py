"""The paper's four empirical claims, each measured across the populations."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from qboost_jax.paper.design import seeds_of
from qboost_jax.paper.tables import Results, Run, margin
from qboost_jax.reports.tables import Table


def days_to_converge(losses: ArrayLike) -> int:
    """The first day by which the loss has made 95% of its fall to the mean of the last quarter."""
    curve = np.asarray(losses)
    final = curve[-max(len(curve) // 4, 1) :].mean()
    return int(np.argmax(curve <= final + 0.05 * max(curve[0] - final, 0))) + 1


def _margin(method: str) -> Callable[[Run], float]:
    return lambda run: 100 * np.mean([margin(run, x) for x in seeds_of(method, run["methods"])])


def _converges(method: str) -> Callable[[Run], float]:
    return lambda run: days_to_converge(np.array(run["losses"][method])[:, 0])


def _loses(method: str, against: str, figure: str = "welfare") -> Callable[[Run], float]:
    return lambda run: (
        100 * (1 - run["methods"][method][figure] / run["methods"][against]["welfare"])
    )


def _claims(results: Results) -> Iterator[tuple[str, str, str, Callable[[Run], float]]]:
    """Each with the paper's figure, the part that measures it, and how."""
    over, literal = "Points over the best baseline", "qboost_literal"
    yield f"{over}: qboost", "2–6", "main", _margin("qboost")
    yield f"{over}: {literal}", "2–6", "main", _margin(literal)
    yield f"{over}: {literal}, the long run", "2–6", "literal", _margin(literal)
    yield f"{over}: the C-layer alone, at low bids", "2–6", "low_bids", _margin("uniform_c")
    # Rounds of training start their schedules again, which would hide when the loss settles.
    if not any(run.get("rounds") for run in results["main"].values()):
        yield "Days to converge with the C-layer", "40", "main", _converges("qboost")
        yield "Days to converge without it", "82", "main", _converges("qboost_no_c")
    quality, commercial = (
        "% lost without quality",
        _loses("qboost_v", "qboost", "commercial_welfare"),
    )
    yield f"{quality}, counting commercial welfare only", "25–30", "main", commercial
    yield f"{quality}, counting all welfare", "-", "main", _loses("qboost_v", "qboost")
    layer = "% lost without the C-layer"
    yield f"{layer}: qboost", "10–15", "main", _loses("qboost_no_c", "qboost")
    yield f"{layer}: {literal}", "10–15", "main", _loses("qboost_literal_no_c", literal)
    yield f"{layer}: untrained, at low bids", "10–15", "low_bids", _loses("no_boost", "uniform_c")


def claims_table(results: Results) -> Table:
    """The lowest, median and highest value over the populations."""
    rows = []
    for label, stated, part, measure in _claims(results):
        if part in results:
            values = [measure(run) for run in results[part].values()]
            rows.append([label, stated, *(f"{x:z.1f}" for x in np.quantile(values, [0, 0.5, 1]))])
    return Table(["claim", "paper", "lowest", "median", "highest"], rows)
