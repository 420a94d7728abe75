"""docs/tutorial.ipynb runs, and its text is true of what it prints."""

import copy
import re

import nbclient
import nbformat
import pytest
from helpers import ROOT


def printed(notebook):
    outputs = ([o.get("text", "") for o in cell.get("outputs", ())] for cell in notebook.cells)
    return [text for text in map("".join, outputs) if text]


@pytest.mark.slow
def test_the_tutorial_runs_and_tells_the_truth(read_page, tmp_path):
    stored = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    ran = nbclient.execute(copy.deepcopy(stored), cwd=str(tmp_path))
    *by_hand, findings = printed(ran)
    assert by_hand == printed(stored)[:-1]
    assert re.findall(r"welfare (\d+)", by_hand[-1]) == ["15", "13", "19"]

    table, *plots = (o.data for cell in ran.cells for o in cell.get("outputs", ()) if "data" in o)
    assert [("image/png" in plot) for plot in plots] == [True, True]
    assert re.search(r"<td>qboost</td>(<td>[^<]*</td>){3}<td>-", table["text/html"])
    assert re.search(r"raises welfare by .* at 1\d\d\.\d% .* fails the stress test", findings)
    assert "the loss is within its interval" in findings and "of its own." not in findings
    assert read_page(tmp_path / "report.html").headline == findings.splitlines()[0]
