"""The study's report: its findings, and every figure and table that its parts allow."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qboost_jax.paper import literal_views
from qboost_jax.paper.claims import claims_table
from qboost_jax.paper.figures import all_figures
from qboost_jax.paper.findings import findings
from qboost_jax.paper.tables import Results, all_tables
from qboost_jax.reports.page import Page, Titled
from qboost_jax.reports.tables import Table, csv_text
from qboost_jax.support import files


def _write(folder: Path, page: Page) -> None:
    """Writes `report.html`, `report.md`, `tables/NAME.{md,csv,tex}` and `NAME.png`."""
    markdown = [f"# {page.title}\n", page.findings.markdown()]
    for name, picture in page.pictures.items():
        files.write_bytes(folder / f"{name}.png", picture.png)
        markdown.append(f"## {picture.title}\n\n{picture.caption}\n\n![{name}]({name}.png)\n")
    for name, (title, table, _) in page.tables.items():
        tidy = [dict(zip(table.header, row, strict=True)) for row in table.rows]
        forms = {"md": table.markdown(), "csv": csv_text(tidy), "tex": table.latex()}
        for ending, text in forms.items():
            files.write_text(folder / "tables" / f"{name}.{ending}", text)
        markdown.append(f"## {title}\n\n{forms['md']}")
    markdown.append(f"## To repeat it\n\n    {page.command}\n")
    files.write_text(folder / "report.html", page.html())
    files.write_text(folder / "report.md", "\n".join(markdown))


def write_up(
    folder: Path,
    results: Results,
    config: Mapping[str, Any],
    stand_ins: Sequence[str] | None,
    command: str,
) -> Table:
    """Returns the leading table. `stand_ins` is None if no official agent was used."""
    tables, figures, searches = {}, {}, results.get("search", {})
    if "main" in results:
        tables = {"claims": Titled("The paper's claims", claims_table(results))}
        tables |= all_tables(results)
        figures = all_figures(results)
    for population, long in results.get("literal", {}).items():
        found, size = searches[population], config["literal_impressions"]
        tables["literal"] = literal_views.long_run_table(population, found, long, size)
        figures["literal"] = literal_views.figure(population, found, long)
    if searches:
        tables |= literal_views.search_tables(searches)
        figures["published"] = literal_views.search_figure(searches)
    said = findings(results, config, stand_ins)
    _write(folder, Page("q-Boost, measured again", said, figures, tables, command))
    return next(iter(tables.values())).table
