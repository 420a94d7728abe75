import importlib
import json
import re

import pytest
from helpers import ROOT

import qboost_cli
import qboost_jax as qb
from qboost_jax.experiment import flags
from qboost_jax.support.settings import Settings

pytestmark = pytest.mark.core

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "docs/tutorial.ipynb"]


def declared(name):
    return importlib.import_module(f"qboost_jax.cli.jobs.{name}").JOB.settings


@pytest.mark.parametrize("name", qboost_cli.JOBS)
def test_help_describes_every_flag(name, job):
    shown = " ".join(job(name, "--help").out.split())
    assert all(x.name in shown and x.help.split(";")[0] in shown for x in declared(name))


def test_the_reference_has_every_public_name_and_no_flag_that_is_gone():
    documented = set(re.findall(r"--(\w+)", (ROOT / "docs/flags.md").read_text()))
    known = {each.name for name in qboost_cli.JOBS for each in declared(name)}
    assert documented - known == {"help", "flagfile", "version"}
    api = (ROOT / "docs/api.md").read_text()
    assert [name for name in qb.__all__ if not re.search(rf"\b{name}\b", api)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = page.read_text()
    if page.suffix == ".ipynb":
        text = "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"])
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    for name, arguments in re.findall(r"run\.py ([a-z_]+)([^\n`#&]*)", text.replace("\\\n", "")):
        arguments = re.sub(r"--flagfile=runs/\S+", "", arguments)  # An earlier command writes it.
        if name != "test":
            Settings(declared(name), flags.given_in(arguments.split(), declared(name)))


@pytest.mark.slow
def test_the_examples_of_every_part_run_as_one_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/extending.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert list(names["result"].policies) == ["learner", "paper's"]
    assert (tmp_path / "learner/policy.json").is_file()
