"""`inspect`, and the walkthrough in docs/logs.md."""

import re
import shlex

import helpers
import numpy as np
import pandas as pd
import pytest

import qboost_jax as qb
from examples import made_up_export
from qboost_jax.evaluation.platform import evidence
from qboost_jax.evaluation.platform.replay import NEAR, Rule
from qboost_jax.evaluation.platform.rule_search import find_rule
from qboost_jax.learning import scenarios


def test_auctionnets_logs_are_three_slot_gsp(job, shared, tmp_path):
    done = job(
        "inspect", f"--log={shared}/period-*.gz", "--budget_scale=0.002", f"--out_dir={tmp_path}"
    )
    assert "Best fit: GSP, 3 slots (--auction=gsp --slots=3)" in done.out
    assert "price error of 0.00%" in " ".join(done.out.split())
    found = helpers.results(tmp_path)
    best, second, *_ = found["replay"]["fits"]
    assert best["winners"] == 1
    assert best["price_error"] < 1e-6 < 0.05 < second["price_error"]
    assert [(x["requests"], x["candidates"]) for x in found["periods"]] == [(999, 48), (1000, 48)]


def sold(price, score=lambda rows: rows.bid):
    """One slot, cleared by hand."""
    rng, size = np.random.default_rng(0), 2000
    rows = pd.DataFrame(
        {"pvIndex": np.arange(size) // 4, "bid": rng.random(size), "quality": rng.random(size)}
    )
    rows = rows.assign(
        deliveryPeriodIndex=rows.pvIndex % 2, timeStepIndex=rows.pvIndex % 7, pValue=0.1,
        advertiserNumber=np.arange(size) % 12, budget=1e3, CPAConstraint=5, score=score(rows),
    )  # fmt: skip
    by_request = rows.groupby("pvIndex").score
    rows["xi"] = rows.score == by_request.transform("max")
    rows["second"] = by_request.transform(lambda scores: scores.nlargest(2).iloc[1])
    return rows.assign(cost=price(rows)).sample(frac=1, random_state=0)


@pytest.mark.parametrize("layout", ["dense", "candidates"])
def test_the_replay_finds_the_format_and_measures_what_it_misses(layout, monkeypatch):
    def best(rows):
        found = find_rule(qb.read_log(rows, layout=layout), Rule(xi=1.0))
        assert found.requests == found.sales == 168
        return found.fits[0]

    monkeypatch.setattr(evidence, "_MOST_REQUESTS", 200)
    exact = pytest.approx((1, 0, 1), abs=1e-6)
    fit = best(sold(lambda rows: rows.bid))
    assert (fit.rule, fit[1:]) == (Rule(qb.Auction("first_price")), exact)
    fit = best(sold(lambda r: (r.second - r.quality).clip(0), lambda r: r.bid + r.quality))
    assert (fit.rule, fit[1:]) == (Rule(quality="added", xi=1), exact)
    fit = best(sold(lambda rows: 0.8 * rows.second))
    assert (fit[1:], fit.is_within(NEAR)) == (pytest.approx((1, 0.25, 1.25)), False)
    fit = best(
        sold(lambda rows: rows.bid, lambda rows: -rows.bid).drop(columns=["cost", "quality"])
    )
    assert (fit.winners < 0.5, fit.price_error) == (True, None)


def test_inspect_counts_binding_budgets_and_doubts_units(job, tmp_path):
    rows = sold(lambda rows: rows.second / 1000)
    rows.assign(budget=np.where(rows.advertiserNumber < 3, 1, 1e3), pValue=1e-4).to_csv(
        tmp_path / "log.csv"
    )
    out = " ".join(job("inspect", f"--log={tmp_path}/log.csv").out.split())
    assert out.count("3 of 12") == 2
    assert "a CPM needs" in out
    assert "too far off to trust" in out


@pytest.mark.slow
def test_the_walkthrough_runs_and_prints_what_it_shows(job, tmp_path, monkeypatch):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    briefly = {"train": ("--train_days=4", "--trials=9", "--scenarios=logged,throttled")}
    briefly["ab_test"] = ("--draws=3",)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(helpers.ROOT / "examples")
    page = (helpers.ROOT / "docs/logs.md").read_text()
    walkthrough = "".join(page.split("\n## ")[1:3]).replace("\\\n", "")
    (making, _), *steps = re.findall(r"```sh\n(.*?)```(?:\s*```text\n(.*?)```)?", walkthrough, re.S)
    made_up_export.main(tmp_path / making.split("made_up_export.py")[1].strip())
    assert len(steps) == 8
    for command, shown in steps:
        name, *flags = shlex.split(command.removeprefix("python3 run.py"))
        done = job(name, *flags, *briefly.get(name, ()))
        assert done.code == (2 if shown.startswith("error:") else 0), done.err
        printed = " ".join((done.out + done.err).split())
        for part in re.split("…|\n", shown):
            is_verdict = "FAILS:" in part  # That needs all the markets to fit in.
            assert ("Its worst case is" if is_verdict else " ".join(part.split())) in printed
    results = helpers.results(tmp_path / "runs/verdict")
    assert results["scenarios"]["logged"]["qboost_robust"]["gain_over"]["no_boost"]["mean"] > 0
    assert pd.read_csv(tmp_path / "runs/table.csv")["bonuses_v"].min() > 0


def test_the_python_example_runs(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (helpers.ROOT / "docs/logs.md").read_text(), re.S)
    exec(code, {})
    assert "Europe/Berlin" in capsys.readouterr().out
