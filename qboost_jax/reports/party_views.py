"""The three parties in a table, and in the sentence that names whoever loses."""

import itertools
from collections.abc import Mapping
from typing import Any

from qboost_jax.evaluation import parties
from qboost_jax.evaluation.parties import STAKES, Changes
from qboost_jax.evaluation.summary import REACTING, Row, baseline_of
from qboost_jax.reports.prose import listed, share
from qboost_jax.reports.tables import Table, percent, results_table

NOTE = (
    "Revenue is the platform's. Value is what all conversions are worth to advertisers, and "
    "surplus is that less what they pay. Quality is that of the ads which users see."
)


def of_method(rows: Mapping[str, Row], name: str) -> Changes:
    return parties.changes(rows[name], rows[baseline_of(rows)])


def cells(found: Changes) -> list[str]:
    return [percent(**found[x], sign="+", digits=1) if x in found else "n/a" for x in STAKES]


def table(by_label: Mapping[str, Changes], baseline: str) -> Table:
    body = [[label, *cells(found)] for label, found in by_label.items()]
    return Table([f"change from {baseline}", *(f"{name} %" for name in STAKES)], body)


def of_comparison(rows: Mapping[str, Row], bidders: str = "") -> Table | None:
    """None without a baseline to compare with. `bidders` labels a second table."""
    baseline, label = baseline_of(rows), f"{bidders}: " * bool(bidders)
    if baseline not in rows or len(rows) == 1:
        return None
    return table({f"under {label}{x}": of_method(rows, x) for x in rows if x != baseline}, baseline)


def printed(results: Mapping[str, Any]) -> list[Table]:
    """A run's comparison and its parties, and the same with bidders who react to it."""
    labels = {"methods": "", REACTING: REACTING}
    views = itertools.product((x for x in labels if x in results), (results_table, of_comparison))
    return [made for key, view in views if (made := view(results[key], labels[key]))]


def all_changes(found: Changes) -> str:
    """As `revenue +7.5 ± 0.3%, value −2.2 ± 0.2% and …`."""
    known = {name: x for name, x in found.items() if x["mean"] is not None}
    return listed([f"{name} {percent(**x, sign='+', digits=1)}%" for name, x in known.items()])


def who_loses(found: Changes) -> str:
    falls: dict[str, list[str]] = {}
    for name, change in parties.losses(found).items():
        size = share(-change["mean"], change["ci95"])
        falls.setdefault(STAKES[name], []).append(f"{size} of {name}")
    said = [
        f"{party.capitalize()} lose{'s' * party.startswith('the')} {listed(sizes)}."
        for party, sizes in falls.items()
    ]
    return " ".join(said) or "No party clearly loses."
