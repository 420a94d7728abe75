"""The paper's four empirical claims, each measured across the populations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qboost_jax.paper.design import PAPER_BASELINES, VALUE_ONLY_BASELINES
from qboost_jax.paper.tables import Results, best_rival
from qboost_jax.reports.tables import Table


def days_to_converge(losses: ArrayLike) -> int:
    """The first day by which the loss has made 95% of its fall to the mean of the last quarter."""
    curve = np.asarray(losses)
    final = curve[-max(len(curve) // 4, 1) :].mean()
    return int(np.argmax(curve <= final + 0.05 * max(curve[0] - final, 0))) + 1


def claims_table(results: Results) -> Table:
    """The lowest, median and highest value over the populations."""

    def margin(method: str) -> Callable[[Mapping[str, Any]], float]:
        def measure(run: Mapping[str, Any]) -> float:
            rival = best_rival(run["methods"], (*PAPER_BASELINES, *VALUE_ONLY_BASELINES))
            return 100 * (run["methods"][method]["gain_over"][rival]["mean"] or 0)

        return measure

    def converges(method: str) -> Callable[[Mapping[str, Any]], float]:
        return lambda run: days_to_converge(np.array(run["losses"][method])[:, 0])

    def loses(
        method: str, against: str, figure: str = "welfare"
    ) -> Callable[[Mapping[str, Any]], float]:
        return lambda run: (
            100 * (1 - run["methods"][method][figure] / run["methods"][against]["welfare"])
        )

    claims = (
        ("Points over the best baseline: qboost", "2–6", margin("qboost")),
        ("Points over the best baseline: qboost_literal", "2–6", margin("qboost_literal")),
        ("Days to converge with the C-layer", "40", converges("qboost")),
        ("Days to converge without it", "82", converges("qboost_no_c")),
        (
            "% lost without quality, counting commercial welfare only",
            "25–30",
            loses("qboost_v", "qboost", "commercial_welfare"),
        ),
        ("% lost without quality, counting all welfare", "-", loses("qboost_v", "qboost")),
        ("% lost without the C-layer: qboost", "10–15", loses("qboost_no_c", "qboost")),
        (
            "% lost without the C-layer: qboost_literal",
            "10–15",
            loses("qboost_literal_no_c", "qboost_literal"),
        ),
    )
    rows = []
    for label, stated, measure in claims:
        values = [measure(run) for run in results["main"].values()]
        rows.append([label, stated, *(f"{x:.1f}" for x in np.quantile(values, [0, 0.5, 1]))])
    return Table(["claim", "paper", "lowest", "median", "highest"], rows)
