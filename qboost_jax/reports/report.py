"""Writes a page as HTML and Markdown, with each figure and table also in files of its own."""

from pathlib import Path

from qboost_jax.reports.page import Page
from qboost_jax.reports.tables import csv_text
from qboost_jax.support import files


def write_report(folder: Path, page: Page) -> None:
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
