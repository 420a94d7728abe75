"""One table, written as plain text, Markdown, CSV, LaTeX or HTML. Cells always stay text."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from qboost_jax.evaluation.parties import BESIDE_REVENUE, Changes, changes
from qboost_jax.evaluation.summary import REACTING, Row, baseline_of, gain_of
from qboost_jax.support.spreadsheet import as_text

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "ξ": r"$\xi$", "η": r"$\eta$",
    "×": r"$\times$", "–": "--", **{c: "\\" + c for c in "&%$#_{}"},
}  # fmt: skip


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Tidy rows as CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {k: as_text(x) if isinstance(x, str) else x for k, x in row.items()} for row in rows
    )
    return text.getvalue()


class Table(NamedTuple):
    """The first column labels the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def plain(self) -> str:
        lines = [self.header, *self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        )

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return (
                "| " + " | ".join(re.sub(r"([\\|<*\[`])", r"\\\1", cell) for cell in cells) + " |\n"
            )

        rule = "|---" + "|--:" * (len(self.header) - 1) + "|\n"
        return line(self.header) + rule + "".join(map(line, self.rows))

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in cells) + " \\\\\n"

        return (
            f"\\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}\n\\toprule\n{line(self.header)}"
            f"\\midrule\n{''.join(map(line, self.rows))}\\bottomrule\n\\end{{tabular}}\n"
        )

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(x)}</{tag}>' for x in cells)}</tr>\n"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table>\n{line('th', self.header)}{body}</table>\n"


def amount(value: float) -> str:
    """At least five significant digits, without an exponent."""
    decimals = 5 - len(str(int(abs(value)))) + (0 < abs(value) < 1)
    return "0" if value == 0 else f"{value:z,.{max(decimals, 0)}f}"


def percent(mean: float | None, ci95: float | None = None, sign: str = "", digits: int = 2) -> str:
    """A share in percent or points, with its interval if it has one."""
    if mean is None:
        return "n/a"
    return f"{100 * mean:{sign}z.{digits}f}" + (
        "" if ci95 is None else f" ± {100 * ci95:.{digits}f}"
    )


#: These end each table's rows.
CHANGES = [f"{name} change %" for name in BESIDE_REVENUE]


def change_cells(found: Changes | None, stakes: Iterable[str] = BESIDE_REVENUE) -> list[str]:
    """None is the baseline's own row."""
    if found is None:
        return ["-" for _ in stakes]
    return [percent(**found[x], sign="+", digits=1) if x in found else "n/a" for x in stakes]


def results_table(rows: Mapping[str, Row], bidders: str = "") -> Table:
    """What `train` and `evaluate` print. `bidders` labels a second table."""
    first, baseline = next(iter(rows.values())), baseline_of(rows)

    def gain(row: Row) -> str:
        return percent(**found, sign="+") if (found := gain_of(row)) else "-"

    def optional(key: str, shown: Callable[[Any], str]) -> Callable[[Row], str]:
        """Earlier releases did not store the advertisers' side."""
        return lambda row: "n/a" if row.get(key) is None else shown(row[key])

    def limit(heading: str, key: str) -> dict[str, Callable[[Row], str]]:
        return {heading: lambda row: "held" if row[key] else "missed"} if key in first else {}

    columns = {
        "welfare": lambda row: amount(row["welfare"]),
        "commercial": lambda row: amount(row["commercial_welfare"]),
        "efficiency %": lambda row: percent(row["efficiency"], row["efficiency_ci95"]),
        "gain (points)": gain,
        "revenue": lambda row: amount(row["revenue"]),
        f"% of {baseline}": lambda row: percent(**row["revenue_share"], digits=1),
        **limit("floor", "floor_held"),
        "overspend": lambda row: amount(row["overspend"]),
        "ROI violations": lambda row: f"{row['roi_violations']:.1f}",
        "cost/conversion": optional("cost_per_conversion", amount),
        **limit("cost limit", "cost_limit_held"),
        "surplus": optional("surplus", amount),
        "losers": optional("losers", str),
        **limit("value floor", "value_floor_held"),
        **limit("quality floor", "quality_floor_held"),
    }
    if baseline not in rows:
        del columns["gain (points)"], columns[f"% of {baseline}"], columns["losers"]
    label = f"{bidders}: " if bidders else ""
    body = [[label + name, *(cell(row) for cell in columns.values())] for name, row in rows.items()]
    if baseline not in rows:
        return Table([f"{label}method", *columns], body)
    for line, (name, row) in zip(body, rows.items(), strict=True):
        line += change_cells(None if name == baseline else changes(row, rows[baseline]))
    return Table([f"{label}method", *columns, *CHANGES], body)


def of_results(results: Mapping[str, Any]) -> list[Table]:
    """The comparison, if there is one, and the same with bidders who react to it."""
    labels = {"methods": "", REACTING: REACTING}
    return [results_table(results[key], label) for key, label in labels.items() if key in results]
