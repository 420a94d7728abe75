"""What the runner returns."""

import functools
import html
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.errors import InputError, check_choice
from qboost_jax.evaluation.advertisers import Figures
from qboost_jax.evaluation.parties import BESIDE_REVENUE
from qboost_jax.evaluation.stress import Stress
from qboost_jax.evaluation.summary import REACTING, Row, baseline_of, gain_of
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.learner import LossNames
from qboost_jax.reports import (
    advertisers,
    findings,
    party_plot,
    plots,
    realism_views,
    run_page,
    stress_views,
    tables,
    verdicts,
)
from qboost_jax.reports.page import Findings
from qboost_jax.serving.policy import Policy
from qboost_jax.support import files

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = (
    "welfare", "commercial_welfare", "optimum", "revenue", "overspend", "roi_violations",
    "conversions", "cost_per_conversion", "surplus", "losers", "value", "quality",
)  # fmt: skip


def _frame(rows: Mapping[str, Row]) -> "pd.DataFrame":
    import pandas as pd

    def figures(row: Row) -> dict[str, float | None]:
        paired = {
            "efficiency": {"mean": row["efficiency"], "ci95": row["efficiency_ci95"]},
            "gain": gain_of(row) or {"mean": 0.0, "ci95": None},
            "revenue_share": row["revenue_share"],
            "cost_rise": row["cost_rise"],
            **{f"{name}_change": row["parties"][name] for name in BESIDE_REVENUE},
        }
        found: dict[str, float | None] = {}
        for name, entry in paired.items():
            found |= {name: entry["mean"], f"{name}_ci95": entry["ci95"]}
        return found | {name: row[name] for name in _PLAIN}

    frame = pd.DataFrame(
        list(map(figures, rows.values())), pd.Index(rows, name="method"), dtype=float
    )
    return frame.astype({"losers": int})


class Comparison:
    """Shows as its finding and a table, in a notebook or in `print`.

    Attributes:
      results: the fields of `results.json`.
      policies: those that were trained or given, by name, to store or to serve.
    """

    def __init__(
        self,
        results: dict[str, Any],
        figures: Mapping[str, Figures],
        names: Sequence[str],
        training: tuple[str, np.ndarray, LossNames] | None,
        policies: dict[str, Policy],
        call: str,
    ) -> None:
        self.results, self.policies = results, policies
        self._figures, self._names, self._training, self._call = figures, names, training, call

    @property
    def findings(self) -> Findings:
        """The report's sentences: a `.headline`, and `.sections` by heading."""
        return run_page.titled_findings(self.results)[1]

    def to_frame(self, table: str = "methods") -> "pd.DataFrame":
        """A row for each method. Shares and gains are fractions, and `_ci95` is half an interval.

        Args:
          table: or `advertisers`, by method and advertiser; `scenarios`, after a stress test; or
            `paced`, for bidders who react where the log's own do not.
        """
        import pandas as pd

        stored = [name for name in ("methods", "scenarios", REACTING) if name in self.results]
        check_choice("table", table, [*stored, "advertisers"])
        if table == "advertisers":
            names = pd.Index(self._names, name="advertiser")
            each = {k: pd.DataFrame(x._asdict(), names) for k, x in self._figures.items()}
            return pd.concat(each, names=["method"])
        if table == "scenarios":
            each = {scenario: _frame(rows) for scenario, rows in self.results[table].items()}
            return pd.concat(each, names=["scenario"])
        return _frame(self.results[table])

    def plots(self) -> dict[str, Callable[[], Figure]]:
        """Those that the results allow, by name, each drawn when it is called."""
        results, config, draw = self.results, self.results["config"], functools.partial
        drawn = {"loss": draw(plots.loss, *self._training)} if self._training else {}
        if check := results.get(realism_views.FIELD):
            drawn[realism_views.FIELD] = draw(realism_views.plot, check)
        if "regret" in results:
            drawn["regret"] = draw(plots.regret, results["regret"])
        if rows := results.get("methods"):
            drawn["welfare_ratio"], baseline = draw(plots.welfare_ratio, rows), baseline_of(rows)
            if baseline in rows:
                drawn["frontier"] = draw(
                    plots.frontier, rows, results["frontier"], config["revenue_floor"]
                )
            for name, others in results["frontier"].get("parties", {}).items():
                goal = Goal.of(rows[name]["fit"])
                drawn["parties"] = draw(party_plot.plot, rows, name, others, goal)
            if baseline in rows and (name := findings.featured(rows)) != baseline:
                both = {key: self._figures[key] for key in (name, baseline)}
                drawn["advertisers"] = draw(advertisers.plot, both, self._names)
        if "scenarios" in results:
            found = Stress.within(results)
            drawn["stress"] = draw(stress_views.plot, found, verdicts.goal_of(config))
        return dict(drawn)

    def plot(self, name: str = "frontier") -> Figure:
        """`frontier` (welfare against revenue), `advertisers`, or another of `plots()`."""
        drawn = self.plots()
        check_choice("plot", name, list(drawn))
        return drawn[name]()

    def report(self, path: files.PathLike = "report.html") -> Path:
        """Writes the page that a command would, in place of any file at `path`."""
        if (target := Path(path).expanduser()).is_dir():
            raise InputError(
                f"{target} is a folder; name the file, such as {target / 'report.html'}"
            )
        pngs = {name: plots.png(draw()) for name, draw in self.plots().items()}
        files.write_text(target, run_page.page(self.results, pngs, self._call).html())
        return target

    def __repr__(self) -> str:
        headline = textwrap.fill(self.findings.headline, 100)
        return "\n\n".join(
            [headline, *(table.plain() for table in tables.of_results(self.results))]
        )

    def _repr_html_(self) -> str:
        shown = "".join(table.html() for table in tables.of_results(self.results))
        return f"<p>{html.escape(self.findings.headline)}</p>\n{shown}"
