"""Advertisers who adjust what they declare."""

import dataclasses
import itertools

import helpers
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.evaluation import declarations
from qboost_jax.learning import retuning
from qboost_jax.learning.retuning import Payoff, declaring
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.support.pytrees import on_device

WORLD = {"value_units": "money", "quality_dynamics": "static"}
SMALL = (*helpers.SMALL, "--value_units=money", "--bidders=paced", "--quality_dynamics=static")
SMALL += ("--declaring=2",)
STORED_LOG = helpers.ROOT / "tests/stored/format-2/log"


def test_a_declaration_plays_as_those_terms_would_and_is_scored_by_the_truth():
    day, method = helpers.day(), qb.baseline("uniform")
    who, rng = day.advertisers, np.random.default_rng(0)
    factors = np.array([rng.choice([0.5, 1, 2], 48), rng.choice([0.25, 1], 48)])
    told = who._replace(cpas=who.cpas * factors[0], budgets=who.budgets * factors[1])
    market = helpers.market(qb.make_bidders("paced", day), **WORLD, xi=0)
    run = run_day(declaring(market, factors), method, pack(day))
    other = run_day(market, method, pack(dataclasses.replace(day, advertisers=told)))
    np.testing.assert_allclose(run.state.history.spend, other.state.history.spend, atol=1e-5)
    totals = accounts(market, pack(day), run)
    np.testing.assert_allclose(totals.value, who.cpas * totals.conversions)
    assert totals.roi_violations > 0 and (totals.budgets == who.budgets).all()


@pytest.mark.parametrize("day", [helpers.day, helpers.listed_day])
def test_nobody_spends_past_its_true_budget(day):
    packed, market = pack(day()), helpers.market(**WORLD)
    market = declaring(market, np.array([[1.0], [3.0]]) * np.ones_like(packed.terms.cpas))
    reckless = market.replace(declared=market.declared._replace(stop_at_truth=np.False_))
    runs = (run_day(x, qb.baseline("no_boost"), packed) for x in (market, reckless))
    stopped, unstopped = (accounts(market, packed, run) for run in runs)
    assert stopped.overspend == 0 and unstopped.overspend > 0.1 * stopped.revenue


def test_a_further_move_keeps_to_the_highest_budget_allowed():
    day, market = pack(helpers.day()), declaring(helpers.market(**WORLD), np.ones((2, 48)))
    market = market.replace(bidder=qb.make_bidders("paced", day.day))
    place = 1 + list(declarations.DECLARATIONS).index("budget_1.25")
    asked = (market, qb.baseline("no_boost"), day, range(4))
    prepaid, free = (declarations.payoffs(*asked, most)[0] for most in (1, 4))
    assert (prepaid[:, place] == prepaid[:, 0]).all() and (free[:, place] != free[:, 0]).any()


@pytest.mark.parametrize("aim", retuning.AIMS)
def test_an_exhaustive_search_finds_little_more_in_a_small_market(aim):
    days = [pack(qb.auctionnet_day(number, 1000, 3)) for number in range(2)]
    market = qb.make_market(qb.make_bidders("paced", days[0].day), **WORLD)
    method = on_device(qb.baseline("first_price" if aim == "profit" else "uniform"))
    grid = list(itertools.product(np.geomspace(0.2, 1.3, 24), (0.5, 1, 2, 4)))

    def payoffs(factors):
        runs = ((day, run_day(declaring(market, factors), method, day)) for day in days)
        return sum(Payoff.of(accounts(market, *run)).towards(aim) for run in runs)

    def left_to_gain(factors):
        is_own = np.eye(3, dtype=bool)[:, None]
        moved = (np.where(is_own, np.reshape(option, (2, 1)), factors) for option in grid)
        best = np.max([[payoffs(x)[i] for i, x in enumerate(each)] for each in moved], axis=0)
        return np.maximum(best - payoffs(factors), 0).sum() / best.sum()

    found = qb.retune(market, method, days, aim)
    assert left_to_gain(found.factors) < 0.02 and left_to_gain(np.ones((2, 3))) > 0.08
    for totals in (accounts(market, day, run_day(found.market, method, day)) for day in days):
        assert totals.excess.sum() < 0.02 * totals.revenue
    assert qb.retune(market, method, days, aim, max_declared_budget=1).factors[1].max() <= 1


def test_both_sides_retune_and_the_run_says_what_is_left(job, tmp_path, brief_retuning, read_page):
    rows = {}
    for name, flags in {"truth": (), "profit": ("--retuning=profit",)}.items():
        done = job(
            "evaluate",
            *SMALL,
            "--methods=first_price,no_boost",
            *flags,
            f"--out_dir={tmp_path / name}",
        )
        rows[name] = helpers.results(tmp_path / name)["methods"]
    for method, row in rows["profit"].items():
        assert row["surplus"] > 1.3 * rows["truth"][method]["surplus"] and row["overspend"] == 0
        assert row["optimum"] == rows["truth"][method]["optimum"]
        assert row["retuning"]["cpa_factors"][1] < 0.9
        assert len(row["retuning"]["further_gain"]["gains"]) == 2
    assert helpers.mentions(done.out, r"^profit: no_boost +\d+ \(\d+ to \d+\)")
    page = tmp_path / "profit/report.html"
    assert "once advertisers have re-tuned for profit" in page.read_text()
    read_page(page)


def test_the_stress_test_has_both_aims_and_plays_those_asked_for(job, tmp_path, brief_retuning):
    asked = ["retuned_conversions", "retuned_profit"]
    flags = (
        "--methods=first_price",
        "--max_declared_budget=1",
        f"--scenarios={','.join(asked)}",
        f"--out_dir={tmp_path}",
    )
    done = job("stress", *SMALL, *flags)
    scenarios = helpers.results(tmp_path)["scenarios"]
    assert list(scenarios) == asked and "Once advertisers have re-tuned" in " ".join(
        done.out.split()
    )
    for method in ("first_price", "no_boost"):
        for_conversions, for_profit = (scenarios[name][method] for name in asked)
        assert for_profit["surplus"] > for_conversions["surplus"]
        assert max(for_conversions["retuning"]["budget_factors"]) <= 1
    assert not (tmp_path / "parts").exists()


def test_it_never_experiments_on_an_evaluation_day(monkeypatch, brief_retuning):
    played, play = set(), retuning.settle_day
    monkeypatch.setattr(retuning, "settle_day", lambda *x: played.add(x[2].day.name) or play(*x))
    sizes = {"impressions": helpers.SIZE, "train_days": 4, "eval_days": "1,3", "declaring": 0}
    asked = {"stress": True, "scenarios": "retuned_profit", "value_units": "money"}
    qb.compare(["first_price"], **sizes, **asked)
    assert played == {"0", "2"}


@pytest.mark.core
@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--retuning=fame"], "conversions, profit"),
        (["--retuning=profit", "--eval_days=3"], "also a training day"),
        (["--retuning=profit", f"--log={STORED_LOG}", "--bidders=logged"], "cannot be re-tuned"),
        (["--scenarios=paced,calm"], "retuned_profit"),
        (["--objective=quality", "--xi=0"], "no ad has quality"),
        (["--value_floor=96"], "a share between 0 and 2"),
    ],
)
def test_what_cannot_be_done_is_refused(job, tmp_path, flags, said):
    done = job("evaluate", "--methods=no_boost", *flags, f"--out_dir={tmp_path / 'out'}")
    assert done.code and said in done.err and not (tmp_path / "out").exists()
