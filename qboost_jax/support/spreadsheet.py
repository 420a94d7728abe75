"""Keeps users' text from running as a formula."""

import re

#: Starts of a cell that a spreadsheet would run as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would otherwise run."""
    is_number = re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?", cell)
    return f"'{cell}" if cell.lstrip("'").startswith(FORMULA_STARTS) and not is_number else cell
