"""The three parties in a table, and in the sentence that names whoever loses."""

from collections.abc import Mapping

from qboost_jax.evaluation import parties
from qboost_jax.evaluation.parties import STAKES, Changes
from qboost_jax.evaluation.summary import Row, baseline_of
from qboost_jax.reports.prose import listed, share
from qboost_jax.reports.tables import Table, change_cells, percent


def of_method(rows: Mapping[str, Row], name: str) -> Changes:
    return parties.changes(rows[name], rows[baseline_of(rows)])


def table(by_label: Mapping[str, Changes], baseline: str) -> Table:
    body = [[label, *change_cells(found, STAKES)] for label, found in by_label.items()]
    return Table([f"change from {baseline}", *(f"{name} %" for name in STAKES)], body)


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
