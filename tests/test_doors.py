"""Flags and `qb.compare` lead to one runner, and each setting is declared once."""

import dataclasses
import json

import helpers
import pytest
from helpers import ROOT, results

import qboost_jax as qb
from qboost_jax.experiment.settings import EVALUATION
from qboost_jax.learning import scenarios
from qboost_jax.market.rules import RULES

PRESETS = sorted(path.stem for path in (ROOT / "experiments/configs").glob("*.flags"))
SMALL = {"impressions": helpers.SIZE, "train_days": 2, "eval_days": "501,502", "fit_days": 1}


def as_flags(keywords):
    return [f"--{name}={value}" for name, value in keywords.items()]


def as_keywords(preset):
    """As a user would type them in Python."""
    lines = (ROOT / f"experiments/configs/{preset}.flags").read_text().splitlines()
    pairs = (line[2:].partition("=")[::2] for line in lines if line.startswith("--"))
    return {k: json.loads(x) if x.replace(".", "").isdecimal() else x or True for k, x in pairs}


def as_stored(found):
    return {"format": 1, **json.loads(json.dumps(found))}


@pytest.mark.parametrize(
    "preset",
    [
        pytest.param(x, marks=[] if x in ("quick", "robust") else pytest.mark.slow)
        for x in PRESETS
        if not x.startswith("reproduce")
    ],
)
def test_a_preset_gives_the_same_through_both(preset, job, few_scenarios, monkeypatch, tmp_path):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    small = SMALL | {"trials": 3, "declaring": 1}
    if preset == "marketplace":
        small |= {"impressions": 4000, "advertisers": 1100, "candidates": 6}
    done = job("train", f"--flagfile={preset}", *as_flags(small), f"--out_dir={tmp_path}/flags")
    assert done.code == 0, done.err
    found = qb.compare(**{"method": "qboost"} | as_keywords(preset) | small)
    assert as_stored(found.results) == results(tmp_path / "flags")
    qb.save_policy(found.policies[found.results["config"]["method"]], tmp_path / "python")
    for file in ("policy.json", "params.npz"):
        ours, theirs = tmp_path / "python" / file, tmp_path / "flags/policy" / file
        assert ours.read_bytes() == theirs.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("preset", [x for x in PRESETS if x.startswith("reproduce")])
def test_the_studys_rows_are_those_of_compare(preset, job, tmp_path):
    small = SMALL | {"bidders": "pid"}
    short = ["--parts=main", "--seeds=", "--first_train_days=2", "--literal_impressions=3000"]
    short += ["--literal_rates=0.1", "--literal_taus=0.1"]
    done = job(
        "reproduce", f"--flagfile={preset}", *as_flags(small), *short, f"--out_dir={tmp_path}"
    )
    assert done.code == 0, done.err
    known = {each.name for each in EVALUATION}
    keywords = {name: x for name, x in as_keywords(preset).items() if name in known}
    study = json.loads((tmp_path / "parts/pid-main.json").read_text())["methods"]
    for name, row in (
        qb.compare(["qboost", "myerson"], **keywords | small).results["methods"].items()
    ):
        assert row["days"] == study[name]["days"]


def test_a_flagfile_a_folder_and_a_policy_are_keywords_too(job, tmp_path):
    market = {"auction": "gsp", "slots": 2, "xi": 2, "learning_rate": 0.01}
    first = qb.compare("qboost", flagfile="quick", **SMALL, **market, out_dir=tmp_path / "a")
    assert results(tmp_path / "a") == as_stored(first.results)
    assert "qb.compare(methods=" in (tmp_path / "a/report.html").read_text()
    assert qb.load_policy(tmp_path / "a").settings["learning_rate"] == 0.01
    with pytest.raises(qb.InputError, match="already exists"):
        qb.compare("qboost", **SMALL, out_dir=tmp_path / "a")

    job("evaluate", f"--policy={tmp_path}/a", "--eval_days=501-502", f"--out_dir={tmp_path}/b")
    again = qb.compare(policy=tmp_path / "a", eval_days=range(501, 503))
    assert as_stored(again.results) == results(tmp_path / "b")
    assert again.results["methods"]["qboost"]["days"] == first.results["methods"]["qboost"]["days"]
    as_object = qb.compare("uniform", **SMALL, xi=2, auction=qb.Auction("gsp", (1, 0.8)))
    assert as_object.to_frame().welfare.uniform == again.to_frame().welfare.uniform


@pytest.mark.core
def test_a_market_knows_the_settings_that_it_was_made_from():
    given = {"eta": 0.9, "seed": 2**32 - 1, "forecast": "last_tick", "value_units": "money"}
    given |= {"auction": "vcg", "slot_weights": ["1.0", "0.3"], "value_noise": 0.1}
    usual = {name: each.default for name, each in RULES.items()}
    assert helpers.market().rules() == usual
    assert helpers.market(**given).rules() == usual | given
    assert helpers.market(auction="first_price").auction == qb.Auction("first_price")


@pytest.mark.core
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"train_days": 2.5}, "train_days must be a whole number"),
        ({"stress": "no"}, "stress must be true or false"),
        ({"xi": float("inf")}, "xi must be a finite number"),
        ({"forecast": 1}, "forecast must be text"),
        ({"frontier_floors": [0.5, 95]}, "frontier_floors must be a share"),
        ({"flagfile": "nowhere"}, "nowhere"),
        ({"write_log": True}, "needs out_dir"),
        ({"method": "uniform"}, "no network to train"),
        ({"method": "qboost", "schedule": "theorem"}, "needs --boost_cap"),
    ],
)
def test_a_keyword_is_checked_like_its_flag(keywords, message):
    with pytest.raises(qb.InputError, match=message):
        qb.compare(**keywords)


@pytest.mark.core
def test_a_study_checks_its_settings():
    study = qb.Study(helpers.market(), helpers.days([0]))
    with pytest.raises(qb.InputError, match="unknown optimiser 'lbfgs'"):
        dataclasses.replace(study, optimiser="lbfgs")


def test_a_declared_setting_reaches_flags_keywords_policies_and_reports(job, tmp_path):
    """Without a penalty for reports, quality scores stay at the top, like static ones."""
    job("train", *as_flags(SMALL), "--report_penalty=0", f"--out_dir={tmp_path}")
    found = qb.compare(policy=tmp_path, eval_days="501,502")
    assert "--report_penalty is 0.0" in found.findings.markdown()
    others = ({"report_penalty": 0}, {"quality_dynamics": "static"}, {})
    *same, usual = (qb.compare([], **SMALL, **x).to_frame().welfare.no_boost for x in others)
    assert same == [found.to_frame().welfare.no_boost] * 2 and usual < 0.99 * same[0]
    assert "must be between" in job("train", "--report_penalty=-1").err
