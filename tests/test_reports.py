"""`report.html` and `qb.compare`. The other jobs' pages are read in those jobs' tests."""

import shlex

import helpers
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, results

import qboost_jax as qb
from qboost_jax.evaluation import parties
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.reports import findings, party_views, tables

NAMES = ("<script>alert(1)</script>", '"><img src=x>', "{{ 7 * 7 }} $x_$ &amp;", "a" * 300)
COMPARED = {"impressions": helpers.SIZE, "train_days": 4, "eval_days": [501, 502]}


@pytest.fixture(scope="module")
def compared():
    return qb.compare(["qboost", "uniform"], **COMPARED)


def test_a_report_says_what_was_measured_and_its_command_repeats_it(job, read_page, tmp_path):
    assert job("train", *SMALL, "--xi=2", f"--out_dir={tmp_path}/a").code == 0
    rows = results(tmp_path / "a")["methods"]
    seen = read_page(tmp_path / "a/report.html")
    gained = 100 * (rows["qboost"]["welfare"] - rows["no_boost"]["welfare"])
    kept = 100 * rows["qboost"]["revenue"] / rows["no_boost"]["revenue"]
    assert f"{gained / rows['no_boost']['optimum']:.1f} ± " in seen.headline
    assert f"at {kept:.1f}% of the revenue" in seen.headline
    for said in ("The platform pays", "over 2 days", "ξ of 2", "3,000 impressions", "a guarantee"):
        assert said in seen.findings
    assert "an optimum of its own" in seen.findings

    program, *command = shlex.split(seen.command)
    assert (program, job(*command, f"--out_dir={tmp_path}/b").code) == ("qboost", 0)
    assert (tmp_path / "b/report.html").read_bytes() == (tmp_path / "a/report.html").read_bytes()


def test_names_stay_text_and_logged_bids_are_set_beside_reacting_ones(job, read_page, tmp_path):
    rng, row = np.random.default_rng(0), np.arange(800)
    bids = pd.DataFrame(
        {
            "deliveryPeriodIndex": np.array(["<i>1", "<i>2"])[row // 400],
            "timeStepIndex": row // 100 % 4, "pvIndex": row // 4,
            "advertiserNumber": np.array(NAMES)[row % 4], "budget": 1e3, "CPAConstraint": 5,
            "pValue": rng.random(800), "bid": rng.random(800),
        }
    )  # fmt: skip
    bids.to_csv(path := tmp_path / "<b>.csv", index=False)
    done = job("evaluate", f"--log={path}", "--methods=uniform,no_boost", f"--out_dir={tmp_path}/a")
    assert done.code == 0, done.err

    result = qb.compare({"<b>mine": "uniform"}, log=bids)
    stored = results(tmp_path / "a")
    assert result.to_frame("paced").welfare["<b>mine"] == stored["paced"]["uniform"]["welfare"]
    assert "It is simulated" in result.findings.markdown()
    rated = qb.compare("uniform", log=bids.assign(quality=0.1))
    assert "It is the log's own." in rated.findings.markdown()
    assert "<b>" not in result._repr_html_()
    assert set(result.to_frame("advertisers").loc["no_boost"].index) == set(NAMES)

    seen = read_page(tmp_path / "a/report.html")
    assert all(name in seen.tables for name in NAMES)
    assert "<b>.csv" in seen.command and "days <i>1 and <i>2" in seen.findings
    assert "if bids stay as logged. With bidders who react" in seen.headline
    assert "<b>mine" in read_page(result.report(tmp_path / "compared.html")).headline


@pytest.mark.parametrize(
    ("mean", "ci95", "said"),
    [
        (0.05, 0.01, "raises welfare by 5.0 ± 1.0 points"),
        (-0.05, 0.01, "lowers welfare by 5.0 ± 1.0 points"),
        (0.05, 0.06, "makes no clear difference to welfare (+5.0 ± 6.0 points)"),
        (0.0, None, "makes no clear difference to welfare (+0.0 points)"),
    ],
)
def test_the_headline_claims_no_more_than_the_interval_allows(mean, ci95, said, compared):
    rows = compared.results["methods"]
    gains = rows["qboost"]["gain_over"] | {"no_boost": {"mean": mean, "ci95": ci95}}
    changed = rows | {"qboost": rows["qboost"] | {"gain_over": gains}}
    assert said in findings.of_comparison(compared.results | {"methods": changed}).headline


def test_the_three_parties_are_what_each_day_gave_them(compared):
    market, day = helpers.market(), pack(helpers.day())
    won = run_day(market, qb.baseline("uniform"), day).state.history
    own, usual = (compared.results["methods"][name] for name in ("uniform", "no_boost"))
    worth = float(np.sum(won.expected_conversions * day.terms.cpas))
    assert own["days"]["value"][0] == pytest.approx(worth, 1e-5)
    assert own["days"]["quality"][0] == pytest.approx(float(won.quality.sum()), 1e-5)
    for stake, change in own["parties"].items():
        assert change["mean"] == pytest.approx(own[stake] / usual[stake] - 1) and change["ci95"]
    assert compared.to_frame().quality_change.uniform == own["parties"]["quality"]["mean"]
    assert str(compared).split("\n\n")[1].splitlines()[0].endswith("quality change %")
    assert "The platform loses" in compared.findings.headline


@pytest.mark.parametrize(
    ("revenue", "surplus", "quality", "said"),
    [
        ([10, 10], [-5, -5], [4, 4], "No party clearly loses."),
        ([8, 11], [-3, -6], [4, 4], "No party clearly loses."),
        ([9, 9], [-4, -4], [3, 3], "The platform loses 10.0 ± 0.0% of revenue. Users lose 25.0"),
        ([11, 11], [-6, -6], [4, 4], "Advertisers lose 20.0 ± 0.0% of surplus."),
    ],
)
def test_a_loser_is_named_only_beyond_the_interval(revenue, surplus, quality, said):
    def row(revenue, surplus, quality):
        days = {"welfare": quality, "commercial_welfare": [0, 0]}
        return {"days": days | {"revenue": revenue, "surplus": surplus}}

    changes = parties.changes(row(revenue, surplus, quality), row([10, 10], [-5, -5], [4, 4]))
    assert party_views.who_loses(changes).startswith(said)


def test_compare_gives_what_the_command_does(compared, job, tmp_path):
    job("train", *SMALL, f"--out_dir={tmp_path}")
    frame, rows = compared.to_frame(), results(tmp_path)["methods"]
    assert list(frame.index) == ["qboost", "uniform", "no_boost"]
    for name, row in frame.iterrows():
        assert (row.welfare, row.revenue) == (rows[name]["welfare"], rows[name]["revenue"])
    assert frame.gain.qboost == rows["qboost"]["gain_over"]["no_boost"]["mean"]
    spend = compared.to_frame("advertisers").spend.groupby("method").sum()
    np.testing.assert_allclose(spend[frame.index], frame.revenue, rtol=1e-6)

    again = qb.compare(compared.policies["qboost"], **COMPARED)
    assert again.to_frame().welfare.qboost == frame.welfare.qboost


def test_a_comparison_shows_in_a_notebook(compared):
    assert compared._repr_html_().count("<tr>") == 4
    assert str(compared).startswith("Against no boost, qboost ")
    assert compared.plot("advertisers")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(qb.InputError, match="unknown plot 'stress'"):
        compared.plot("stress")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": "best"}, "unknown method 'best'"),
        ({"methods": [len]}, "must be a method's name, a BoostMethod or a Policy"),
        ({"methods": 3}, "must be a method's name, a BoostMethod or a Policy"),
        ({"methods": [qb.baseline("uniform"), qb.baseline("myerson")]}, "give a dict"),
        ({"methods": {"no_boost": "uniform"}}, "choose another name"),
        ({"market": "bids.csv"}, "unknown market"),
        ({"units": "money"}, "unknown keyword 'units'"),
        ({"candidates": 5}, "applies to --market=marketplace"),
        ({"methods": "dual", "eval_days": [3]}, "also a training day"),
        ({"eval_days": "soon"}, "such as 501,502 or 501-520"),
        ({"log": "missing.csv"}, "no such log"),
        ({"bidders": "logged"}, "needs a --log"),
        ({"bidders": len}, "a Bidder"),
        ({"eta": 1}, "eta must be"),
    ],
)
def test_compare_refuses_bad_input(arguments, message):
    with pytest.raises(qb.InputError, match=message):
        qb.compare(**arguments)


def test_an_amount_that_rounds_to_zero_has_no_sign():
    assert [tables.amount(x) for x in (-1e-9, -0.5, -1234.56)] == [
        "0.00000",
        "-0.50000",
        "-1,234.6",
    ]
