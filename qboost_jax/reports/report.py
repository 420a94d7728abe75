"""Writes titled tables and figures as Markdown, CSV, LaTeX and one self-contained HTML page."""

import base64
import html
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from qboost_jax import files
from qboost_jax.reports import plots
from qboost_jax.reports.tables import Table, csv_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 100em; padding: 0 1em }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: 3px 9px; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% }
"""


def write_report(
    folder: Path,
    title: str,
    introduction: str,
    tables: Mapping[str, tuple[str, Table]],
    figures: Mapping[str, Figure],
) -> None:
    """Writes `report.html`, `report.md`, `tables/NAME.{md,csv,tex}` and `NAME.png`."""
    page = [f"<h1>{html.escape(title)}</h1>", f"<p>{html.escape(introduction)}</p>"]
    markdown = [f"# {title}\n", f"{introduction}\n"]
    for name, (heading, table) in tables.items():
        tidy = [dict(zip(table.header, row, strict=True)) for row in table.rows]
        for ending, text in {
            "md": table.markdown(),
            "csv": csv_text(tidy),
            "tex": table.latex(),
        }.items():
            files.write_text(folder / "tables" / f"{name}.{ending}", text)
        page.append(f"<h2>{html.escape(heading)}</h2>\n<div>{table.html()}</div>")
        markdown.append(f"## {heading}\n\n{table.markdown()}")
    for name, figure in figures.items():
        plots.save(figure, folder / f"{name}.png")
        encoded = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
        page.append(f'<p><img alt="{html.escape(name)}" src="data:image/png;base64,{encoded}"></p>')
        markdown.append(f"![{name}]({name}.png)\n")
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
    files.write_text(
        folder / "report.html",
        "\n".join(['<!doctype html>\n<html lang="en">', head, *page, "</html>\n"]),
    )
    files.write_text(folder / "report.md", "\n".join(markdown))
