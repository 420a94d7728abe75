"""`--baseline`: every gain, share, limit, plot and verdict is against the method that it names."""

import re

import helpers
import pytest
from helpers import ROOT, SMALL, results
from matplotlib.text import Text

import qboost_jax as qb

MINE = f"{ROOT}/examples/own_method.py:boost"
MONEY = {"value_units": "money", "quality_dynamics": "static", "impressions": helpers.SIZE}
DAYS = {"train_days": 3, "eval_days": [501, 502], "trials": 20}


def check_against(rows, baseline):
    usual = rows[baseline]
    for name, row in rows.items():
        assert row["revenue_share"]["mean"] == pytest.approx(row["revenue"] / usual["revenue"])
        cost = row["cost_per_conversion"] / usual["cost_per_conversion"]
        assert row["cost_rise"]["mean"] == pytest.approx(cost - 1)
        assert ("changes" in row) == (name != baseline)
        if name != baseline:
            gain = (row["welfare"] - usual["welfare"]) / usual["optimum"]
            assert row["gain_over"][baseline]["mean"] == pytest.approx(gain)


def test_a_comparison_and_its_stress_test_never_speak_of_no_boost(few_scenarios, tmp_path):
    found = qb.compare(
        ["uniform", "uniform_tuned"], baseline="first_price", revenue_floor=0.99, stress=True,
        declaring=1, **MONEY, **DAYS,
    )  # fmt: skip
    rows = found.results["methods"]
    assert list(rows) == ["uniform", "uniform_tuned", "first_price"]
    for played in (rows, found.results["scenarios"]["paced"]):
        check_against(played, "first_price")
    assert not rows["uniform"]["floor_held"]
    assert "uniform FAILS: it loses welfare" in found.results["verdicts"]["uniform"]
    page = re.sub(r"data:[^\"]*", "", found.report(tmp_path / "page.html").read_text())
    drawn = [x.get_text() for draw in found.plots().values() for x in draw().findobj(Text)]
    for text in (page, str(found), " ".join(drawn)):
        assert "first_price" in text and not re.search("no.boost", text)
    assert found.to_frame().gain.uniform == rows["uniform"]["gain_over"]["first_price"]["mean"]


def test_a_floor_is_a_share_of_the_baselines_revenue():
    """Second price earns about 85% of what first price does from these bidders."""
    market = helpers.market(quality_dynamics="static")

    def revenue(name, baseline):
        study = qb.Study(market, helpers.days(range(3)), trials=24, baseline=baseline)
        rows = qb.summarise(qb.evaluate({name: study.method(name, 0.9)}, market, study.days))
        return rows[name]["revenue"]

    for baseline in ("no_boost", "first_price"):
        assert 0.9 <= revenue("uniform_tuned", baseline) / revenue(baseline, baseline) < 0.97


def test_a_baseline_with_knobs_is_fitted_against_no_boost():
    alone = qb.compare("uniform_tuned", revenue_floor=0.95, **MONEY, **DAYS).results["methods"]
    rows = qb.compare(
        "no_boost", baseline="uniform_tuned", revenue_floor=0.95, **MONEY, **DAYS
    ).results["methods"]
    check_against(rows, "uniform_tuned")
    assert rows["uniform_tuned"]["fit"] == alone["uniform_tuned"]["fit"]
    assert rows["no_boost"]["gain_over"]["uniform_tuned"]["mean"] < 0


def test_your_own_is_the_baseline_of_every_job(job, few_scenarios, tmp_path):
    for name in ("train", "sweep"):
        done = job(name, *SMALL, f"--baseline={MINE}", f"--out_dir={tmp_path}/{name}")
        assert done.code == 0 and f"% of {MINE}" in done.out, done.err
    rows = results(tmp_path / "train")["methods"]
    check_against(rows, MINE)
    swept = results(tmp_path / "sweep")["over_seeds"][0]
    assert swept["gain"] == pytest.approx(rows["qboost"]["gain_over"][MINE]["mean"], rel=1e-3)

    played = (f"--policy={tmp_path}/train", "--eval_days=501,502", "--declaring=0")
    done = job("stress", *played, f"--baseline={MINE}", f"--out_dir={tmp_path}/stress")
    check_against(results(tmp_path / "stress")["scenarios"]["paced"], MINE)
    done = job("evaluate", *played, f"--out_dir={tmp_path}/evaluate")
    assert "A stored name never runs code" in done.err and "% of no_boost" in done.out


def test_a_policy_passes_a_built_in_baseline_on(job, tmp_path):
    qb.compare(
        "qboost", baseline="uniform", impressions=helpers.SIZE, **DAYS, out_dir=tmp_path / "a"
    )
    done = job("evaluate", f"--policy={tmp_path}/a", "--methods=", f"--out_dir={tmp_path}/b")
    assert "--baseline=uniform" in done.err
    check_against(results(tmp_path / "b")["methods"], "uniform")


def test_stress_keeps_a_method_that_has_the_baselines_name(few_scenarios):
    markets = qb.stress_markets(helpers.market(), helpers.day(0))
    twins = dict.fromkeys(("mine", "no_boost"), qb.baseline("first_price"))
    found = qb.stress(twins, markets, [helpers.day()], declaring=0)
    assert found.summary["mine"]["worst_revenue"]["mean"] == 1


@pytest.mark.parametrize(
    ("baseline", "message"), [("best", "unknown method 'best'"), ("qboost", "its own baseline")]
)
def test_a_bad_baseline_is_refused(baseline, message, job, tmp_path):
    done = job("train", *SMALL, f"--baseline={baseline}", f"--out_dir={tmp_path}/a")
    assert (done.code, message in done.err, list(tmp_path.iterdir())) == (2, True, [])
