"""The planner of live experiments."""

import dataclasses

import helpers
import numpy as np
import pytest
from helpers import results
from scipy import stats

import qboost_jax as qb
from examples import power_check
from qboost_jax.bidders.cpa import logged
from qboost_jax.evaluation.launch import arms, readings
from qboost_jax.evaluation.launch.arms import METRICS, Assignment
from qboost_jax.evaluation.launch.designs import DESIGNS, Played
from qboost_jax.learning.family import WORLD
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.shares import part_of

SMALL = {"impressions": helpers.SIZE, "eval_days": "501-512", "draws": 2}


def played(market, day, treated, control, chance):
    assignment = Assignment(np.full(len(day.day.counts), chance, np.float32), np.uint32(3))
    method = arms.split(treated, control, assignment)
    run = run_day(market, method, day, keep_sales=True)
    return arms.totals(market, method, day, run), run, assignment


@pytest.mark.parametrize("chance", [1, 0])
def test_an_arm_with_all_requests_is_a_plain_run_of_its_method(chance):
    day = pack(helpers.day())
    market = helpers.market(qb.make_bidders("paced", day.day), **WORLD)
    both = qb.shipped_policy().method.replace(quality_weight=2.0), qb.baseline("no_boost_v")
    totals = played(market, day, *both, chance)[0]
    plain = accounts(market, day, run_day(market, both[1 - chance], day))
    expected = [plain.revenue, plain.worth.sum(), plain.quality]
    np.testing.assert_allclose(totals[1 - chance, :3], expected, rtol=2e-3)
    assert totals[1 - chance, -1] == day.day.counts.sum() and not totals[chance].any()


def test_each_arm_of_a_listed_day_has_its_own_requests_prices_and_wins():
    day = helpers.listed_day()
    unlimited = day.advertisers._replace(budgets=np.full(helpers.WIDE, np.inf))
    day = pack(dataclasses.replace(day, advertisers=unlimited))
    market = helpers.market(logged(), value_units="money", auction=helpers.FORMATS[1])
    both = qb.baseline("first_price"), qb.baseline("no_boost")
    totals, _, assignment = played(market, day, *both, 0.3)
    treated = np.concatenate(
        [assignment.treats(t, np.arange(n)) for t, n in enumerate(day.day.counts)]
    )
    values = day.day.p_values * day.day.advertisers.cpas
    for arm, method, own in zip(totals, both, (treated, ~treated), strict=True):
        winners, prices = helpers.sales_of(day, run_day(market, method, day, keep_sales=True))
        won = np.where(winners >= 0, np.take_along_axis(values, winners, 1), 0)
        expected = [(x[own] @ helpers.WEIGHTS).sum() for x in (prices, won)]
        np.testing.assert_allclose(arm[[0, 1, -1]], [*expected, own.sum()], rtol=1e-5)


@pytest.mark.core
@pytest.mark.parametrize("day", [helpers.day(), helpers.listed_day()], ids=["dense", "listed"])
def test_a_budget_split_deals_out_every_request_and_every_budget_once(day):
    parts = [part_of(day, 0, 0.3, 1), part_of(day, 0.3, 1, 1)]
    np.testing.assert_allclose(sum(x.advertisers.budgets for x in parts), day.advertisers.budgets)
    np.testing.assert_array_equal(sum(x.counts for x in parts), day.counts)
    np.testing.assert_allclose(
        sum(np.nansum(x.p_values, 0) for x in parts), np.nansum(day.p_values, 0)
    )
    assert parts[0].counts.sum() / day.counts.sum() == pytest.approx(0.3, abs=0.08)


@pytest.mark.core
@pytest.mark.parametrize(("spread", "power"), [(0.7, 0.8), (2.0, 0.8), (4.0, 0.95)])
def test_the_days_needed_are_the_fewest_with_that_power(spread, power):
    def passes(days):
        differences = np.random.default_rng(0).normal(1, spread, (40_000, days))
        return np.mean(stats.ttest_1samp(differences, 0, axis=1).pvalue < 0.05)

    days = readings.days_needed(-1, spread, power)
    assert passes(days) > power - 0.005 and passes(days - 1) < power + 0.005


@pytest.mark.core
def test_it_recommends_the_quickest_design_that_does_not_mislead():
    rng = np.random.default_rng(0)

    def day(effect, spread, draws):
        totals = np.ones((draws, 2, len(arms.TOTALS)))
        totals[:, 0, :3] += effect + spread * rng.standard_normal((draws, 3))
        return totals

    kinds = {"inflated": (0.1, 0.001), "reversed": (-0.05, 0.01), "slow": (0.05, 0.1)}
    kinds["fair"] = (0.05, 0.03)
    days = [
        Played(day(0.05, 0, 1)[0], {k: day(*x, 4) for k, x in kinds.items()}, 0.25)
        for _ in range(30)
    ]
    found = readings.summary(days, 0.8)
    assert (found["recommended"], found["misleading"]) == ("fair", ["inflated", "reversed"])
    assert found["designs"]["inflated"]["value"]["bias"] == pytest.approx(0.05, abs=0.001)
    assert found["designs"]["reversed"]["revenue"]["days"] is None
    assert found["unpaced_revenue"] == 0.25


def test_without_budgets_every_design_is_unbiased():
    found = qb.ab_test("shipped", 0.5, budget_factor=10**6, bidders="cpa", **SMALL)
    assert found["launch"]["revenue"]["mean"] > 0.05 and found["unpaced_revenue"] == 0
    for design in DESIGNS:
        for reading in found["designs"][design].values():
            assert abs(reading["bias"]) < 1.5 * reading["ci95"]  # Nine are tested at once.


def test_shared_budgets_mislead_and_the_report_says_what_to_run(job, tmp_path, read_page):
    flags = ("--policy=shipped", *(f"--{k}={x}" for k, x in SMALL.items()), f"--out_dir={tmp_path}")
    done = job("ab_test", *flags)
    assert done.code == 0, done.err
    designs = results(tmp_path)["designs"]
    assert [list(designs[name]) for name in DESIGNS] == [list(METRICS)] * 3
    shared = designs["request_split"]["value"]
    assert shared["bias"] < -max(shared["ci95"], 0.03)
    assert abs(designs["budget_split"]["value"]["bias"]) < abs(shared["bias"]) / 2
    assert "Run a budget split at 50%" in done.out and "too small to pace" not in done.err
    assert job("ab_test", *flags).out == done.out
    seen = read_page(tmp_path / "report.html", "each design would read")
    assert "Run a budget split" in seen.headline and "which misleads" in seen.findings


def test_it_says_when_split_budgets_are_too_small_to_pace(job, tmp_path):
    flags = (f"--{k}={x}" for k, x in (SMALL | {"eval_days": 501, "budget_factor": 0.1}).items())
    done = job("ab_test", "--policy=shipped", *flags, "--switch_ticks=48", f"--out_dir={tmp_path}")
    assert "too small to pace" in done.err and "no switchback" in done.err
    assert list(results(tmp_path)["designs"]) == ["request_split", "budget_split"]


@pytest.mark.core
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "give a --policy"),
        (("--policy=shipped", "--methods=uniform"), "give a --policy, or one of"),
        (("--methods=qboost",), "has to be trained"),
        (("--policy=shipped", "--share=1"), "share must be between 0 and 1"),
        (("--policy=shipped", "--share=0.0001"), "an arm would get under 25"),
        (("--policy=shipped", "--retuning=profit"), "no --retuning"),
        (("--policy=shipped", "--eval_days=501", "--draws=1"), "shows no spread"),
    ],
)
def test_what_cannot_be_planned_is_refused(job, tmp_path, flags, message):
    done = job("ab_test", *flags, f"--out_dir={tmp_path / 'out'}")
    assert done.code == 2 and message in done.err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_experiments_as_long_as_it_asks_have_about_the_stated_power():
    found = power_check.main("shipped", 200, impressions=helpers.SIZE)
    powers = [found["budget_split", metric] for metric in METRICS]
    assert min(powers) > 0.5 and 0.7 < np.mean(powers) < 0.95
