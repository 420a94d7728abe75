"""What `qb.compare` returns."""

import functools
import html
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from qboost_jax.errors import InputError
from qboost_jax.evaluation.lineup import REACTING, Played
from qboost_jax.evaluation.stress import Stress
from qboost_jax.evaluation.summary import REFERENCE, Row
from qboost_jax.market.rules import check_choice
from qboost_jax.reports import findings, plots, run_page, run_plots, stress_views, verdicts
from qboost_jax.reports.page import Findings
from qboost_jax.reports.tables import Table, results_table
from qboost_jax.serving.policy import Policy
from qboost_jax.support import files

_PLAIN = (
    "welfare", "commercial_welfare", "optimum", "revenue", "overspend", "roi_violations",
    "conversions", "cost_per_conversion", "surplus", "losers",
)  # fmt: skip


def _frame(rows: Mapping[str, Row]) -> pd.DataFrame:
    def figures(row: Row) -> dict[str, float | None]:
        paired = {
            "efficiency": {"mean": row["efficiency"], "ci95": row["efficiency_ci95"]},
            "gain": row["gain_over"].get(REFERENCE, {"mean": 0.0, "ci95": None}),
            "revenue_share": row["revenue_share"],
            "cost_rise": row["cost_rise"],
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

    def __init__(self, played: Played, policies: Mapping[str, Policy], call: str) -> None:
        self._played, self._call = played, call
        self.results: dict[str, Any] = played.results
        self.policies = dict(policies)

    @property
    def findings(self) -> Findings:
        """The report's sentences: a `.headline`, and `.sections` by heading."""
        return findings.of_comparison(self.results)

    def to_frame(self, table: str = "methods") -> pd.DataFrame:
        """A row for each method. Shares and gains are fractions, and `_ci95` is half an interval.

        Args:
          table: or `advertisers`, by method and advertiser; `scenarios`, after a stress test; or
            `paced`, for bidders who react where the log's own do not.
        """
        stored = [name for name in ("methods", "scenarios", REACTING) if name in self.results]
        check_choice("table", table, [*stored, "advertisers"])
        if table == "advertisers":
            names = pd.Index(self._played.names, name="advertiser")
            each = {k: pd.DataFrame(x._asdict(), names) for k, x in self._played.figures.items()}
            return pd.concat(each, names=["method"])
        if table == "scenarios":
            each = {scenario: _frame(rows) for scenario, rows in self.results[table].items()}
            return pd.concat(each, names=["scenario"])
        return _frame(self.results[table])

    def _plots(self) -> dict[str, Callable[[], Figure]]:
        config = self.results["config"]
        drawn = run_plots.of_comparison(self._played, config["revenue_floor"])
        if "scenarios" in self.results:
            found, floor = Stress.within(self.results), verdicts.floor_of(config)
            drawn["stress"] = functools.partial(stress_views.plot, found, floor)
        return drawn

    def plot(self, name: str = "frontier") -> Figure:
        """`frontier` (welfare against revenue), `advertisers`, `welfare_ratio` or `stress`."""
        drawn = self._plots()
        check_choice("plot", name, list(drawn))
        return drawn[name]()

    def report(self, path: files.PathLike = "report.html") -> Path:
        """Writes the page that a command would, in place of any file at `path`."""
        if (target := Path(path).expanduser()).is_dir():
            raise InputError(
                f"{target} is a folder; name the file, such as {target / 'report.html'}"
            )
        pngs = {name: plots.png(draw()) for name, draw in self._plots().items()}
        files.write_text(target, run_page.page(self.results, pngs, self._call).html())
        return target

    def _tables(self) -> list[Table]:
        reacting = (
            [results_table(self.results[REACTING], REACTING)] if REACTING in self.results else []
        )
        return [results_table(self.results["methods"]), *reacting]

    def __repr__(self) -> str:
        headline = textwrap.fill(self.findings.headline, 100)
        return "\n\n".join([headline, *(table.plain() for table in self._tables())])

    def _repr_html_(self) -> str:
        tables = "".join(table.html() for table in self._tables())
        return f"<p>{html.escape(self.findings.headline)}</p>\n{tables}"
