"""`qboost_robust`, its rivals, and the stress test."""

import dataclasses
import json

import exported
import helpers
import jax
import numpy as np
import pytest
from helpers import ROOT, results

import qboost_jax as qb
from qboost_jax.bidders.cpa import logged
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.qboost_robust import init_planner
from qboost_jax.boosts.uniform import uniform_tuned
from qboost_jax.evaluation import declarations
from qboost_jax.learning import scenarios
from qboost_jax.learning.goal import Goal
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import Tick
from qboost_jax.reports import verdicts

STORED = ROOT / "tests/stored/format-1/qboost_robust"
SMALL = (f"--impressions={helpers.SIZE}", "--eval_days=501,502")
WORLD = {"value_units": "money", "quality_dynamics": "static", "value_noise": 0.1}


@pytest.fixture(scope="module")
def policy():
    """From `train --flagfile=robust` in format 1, so it has the rule of `ramp.py`."""
    return qb.load_policy(STORED)


def test_no_learned_bidder_is_trained_or_fitted_on():
    met = {name for s in scenarios.FITTING.values() for name in s.bidders.split(",")}
    assert set(scenarios.BIDDER_SCENARIOS) - met == {"iql", "mopo", "mix"}
    assert scenarios.TRAINING.items() <= scenarios.FITTING.items()


@pytest.mark.slow
def test_the_shipped_network_beside_rivals_that_get_the_same_fitting(monkeypatch):
    """On days this small it leads descent and fresh weights, and the other two are as good."""
    monkeypatch.setattr(scenarios, "FITTING", {})  # All are fitted in the one market, for speed.
    bidders = qb.make_bidders("paced", helpers.day(0))
    market = helpers.market(bidders, **WORLD, forecast="last_tick")
    study = qb.Study(market, helpers.days(range(8)))
    params = qb.load_policy(ROOT / "tests/stored/format-6/run").params
    study.adopt("qboost_robust", params)
    rivals = ("resolve", "dual_robust", "msvv")
    methods = {name: study.method(name) for name in ("qboost_robust", *rivals, "no_boost")}
    untrained = dataclasses.replace(study)
    untrained.adopt("qboost_robust", params._replace(weights=init_planner(jax.random.key(0))))
    methods["untrained"] = untrained.method("qboost_robust")
    rows = qb.summarise(qb.evaluate(methods, market, helpers.days(range(501, 521))), 0.95)
    assert all(len(study.fit(name, None).tried) == study.trials for name in rivals)
    assert all(row["floor_held"] for row in rows.values())
    for rival in (*rivals, "untrained"):
        assert rows[rival]["gain_over"]["no_boost"]["mean"] > 0.03
        lead = rows["qboost_robust"]["gain_over"][rival]
        assert lead["mean"] > (-0.007 if rival in ("resolve", "msvv") else lead["ci95"]), rival


@pytest.mark.parametrize(("baseline", "said"), [("no_boost", "nothing"), ("uniform", "no boost,")])
def test_a_policy_that_gives_no_boost_is_not_said_to_hold(policy, baseline, said):
    off = policy.params._replace(knobs=policy.params.knobs._replace(strength=0, soft_floor=0))
    off = jax.tree.map(lambda new, old: np.asarray(new, old.dtype), off, policy.params)
    methods = {"off": policy.method.replace(params=off), "on": policy.method}
    markets = {"cpa": helpers.market(**WORLD)}
    asked = {"revenue_floor": 0.95, "declaring": 0, "baseline": baseline}
    found = qb.stress(methods, markets, helpers.days([501, 502]), **asked)
    for row in found.scenarios.values():  # As rounding can leave it.
        row["off"]["gain_over"][baseline]["mean"] += 1e-6
    idle, useful = (verdicts.verdict(found, name, Goal(0.95)) for name in methods)
    assert said in idle and "holds" not in idle and "on holds" in useful
    found.scenarios["cpa"]["off"]["floor_held"] = False
    assert "keeps under 95% of revenue in 1" in verdicts.verdict(found, "off", Goal(0.95))


def test_first_price_takes_the_surplus_of_bidders_who_do_not_shade():
    methods = {name: qb.baseline(name) for name in ("first_price", "no_boost")}
    rows = qb.summarise(qb.evaluate(methods, helpers.market(**WORLD), [helpers.day()]))
    assert rows["first_price"]["surplus"] == pytest.approx(
        0, abs=1e-3 * rows["no_boost"]["surplus"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("pricing", ["vcg", "first_price"])
def test_it_plays_other_formats(pricing, policy):
    market = helpers.market(**WORLD, auction=qb.Auction(pricing, (1, 0.8, 0.6)))
    methods = {"robust": policy.method, "no_boost": qb.baseline("no_boost")}
    row = qb.summarise(qb.evaluate(methods, market, [helpers.day()]))["robust"]
    assert row["gain_over"]["no_boost"]["mean"] > 0.01
    assert row["overspend"] == row["roi_violations"] == 0


def test_its_plan_reads_no_current_bid_and_no_later_tick(policy):
    base = helpers.with_bids(helpers.day())
    ticks, market = list(base.ticks()), helpers.market(logged(), **WORLD)

    def wins(changed):
        day = pack(helpers.with_ticks(base, changed), helpers.LAYOUT)
        return np.array(run_day(market, policy.method, day).state.history.wins)

    later = [Tick(3 * tick.p_values[::2], tick.bids[::2]) for tick in ticks[21:]]
    np.testing.assert_array_equal(wins([*ticks[:21], *later])[:21], wins(ticks)[:21])
    assert policy.method.observe is qb.baseline("no_boost").observe  # It is never shown a bid.


def test_it_is_served_and_exported_with_its_whole_rule(policy, tmp_path):
    values, quality, offer = exported.checked_offer(policy, tmp_path)
    knobs = policy.params.knobs
    np.testing.assert_allclose(offer.soft_floors, knobs.soft_floor * values * (values > 0.02), 1e-6)
    winner, price = qb.run_offer(0.9 * values, quality, offer, active=values > 0.02)
    np.testing.assert_allclose(price, np.take_along_axis(0.9 * values, np.array(winner), 1), 1e-6)
    assert json.loads((tmp_path / "export/export.json").read_text())["offer"] == list(offer._fields)


@pytest.mark.parametrize("units", ["money", "conversions"])
def test_offers_stay_finite_with_empty_unlimited_and_absent_advertisers(units, policy):
    policy = dataclasses.replace(policy, settings={**policy.settings, "value_units": units})
    budgets, cpas, values = np.array([[0, np.inf, 5], [0, 80, 90], [0, 0.1, 0.0]])
    state = policy.start_day(budgets, cpas, 0, 0 * values, 0 * values)
    state = policy.next_tick(state, qb.News(budgets, values, 0, 9, values, values))
    offer = policy.offer(state, values, values)
    assert np.isfinite(np.array(offer)).all() and offer.bonuses[1] > 0


def test_the_advertisers_side_adds_up():
    methods = {"reserves": uniform_tuned(Knobs(8.0, 0.9, 1.0)), "no_boost": qb.baseline("no_boost")}
    scores = qb.evaluate(methods, helpers.market(value_units="money"), helpers.days([501, 502]))
    row = qb.summarise(scores, max_cost_rise=0.01)["reserves"]
    (spend, won), (usual_spend, usual) = (
        np.sum([(d.accounts.spend, d.accounts.conversions) for d in days], axis=0)
        for days in scores.values()
    )
    cost = spend.sum() / won.sum()
    assert row["cost_per_conversion"] == pytest.approx(cost)
    assert row["cost_rise"]["mean"] == pytest.approx(cost * usual.sum() / usual_spend.sum() - 1)
    assert row["surplus"] == pytest.approx((helpers.day().advertisers.cpas @ won - spend.sum()) / 2)
    assert 0 < row["losers"] == (won < 0.9 * usual).sum()
    assert not row["cost_limit_held"]


def test_a_limit_on_costs_holds_reserves_back():
    market = helpers.market(value_units="money", quality_dynamics="static")
    study = qb.Study(market, helpers.days(range(2)))
    free, limited = (
        dataclasses.replace(study, max_cost_rise=limit).fit("uniform_tuned", 0.95).report()
        for limit in (None, 0.03)
    )
    assert free["training_cost_rise"] > 0.08
    assert limited["training_cost_rise"] <= 0.03 and limited["cost_limit_met"]


def test_declarations_are_judged_by_the_truth():
    """Truthful bidders with ample budgets: a lower CPA adds surplus in first price alone."""
    market, day = helpers.market(value_units="money", budget_factor=100), pack(helpers.day())
    who = declarations.chosen(day.day.advertisers, 4)
    second, first = (
        declarations.gains([declarations.payoffs(market, qb.baseline(name), day, who)], who)
        for name in ("no_boost", "first_price")
    )
    assert second["surplus"]["mean"] < 0.01
    assert first["surplus"]["mean"] > 0.03
    assert set(first["surplus"]["best"]) <= {"truth", "cpa_0.8", "cpa_0.9"}
    assert first["value"]["mean"] == 0  # A higher CPA would win more, but break the true limit.


def test_stress_passes_the_robust_policy_and_fails_a_hard_reserve(job, policy, read_page, tmp_path):
    arguments = ("stress", f"--policy={STORED}", *SMALL, "--declaring=2", "--revenue_floor=0.9")
    arguments += (f"--scenarios={','.join(scenarios.STRESS)}",)
    done = job(*arguments, f"--out_dir={tmp_path}/a")
    assert done.code == 0, done.err
    stored = results(tmp_path / "a")
    assert list(stored["scenarios"]) == list(scenarios.STRESS)
    gains = {
        name: rows["qboost_robust"]["gain_over"]["no_boost"]["mean"]
        for name, rows in stored["scenarios"].items()
    }
    summary = stored["summary"]["qboost_robust"]
    assert min(gains.values()) == summary["worst_gain"]["mean"] > 0.01
    assert summary["mean_gain_over"]["no_boost"]["mean"] == pytest.approx(
        np.mean(list(gains.values())[:9])
    )
    verdict = " ".join(done.out.split("\n\n")[-1].split())
    assert "qboost_robust holds" in verdict
    assert f"worst case is {min(gains, key=gains.get)}" in verdict
    assert set(stored["declarations"]) == {"qboost_robust", "no_boost"}
    assert (tmp_path / "a/stress.png").read_bytes().startswith(b"\x89PNG")
    assert job(*arguments, f"--out_dir={tmp_path}/a").out == done.out

    market = helpers.market(qb.make_bidders("iql", helpers.day(0)), **WORLD, forecast="last_tick")
    alone = qb.summarise(qb.evaluate({"m": policy.method}, market, helpers.days([501, 502])))["m"]
    assert stored["scenarios"]["iql"]["qboost_robust"]["welfare"] == pytest.approx(
        alone["welfare"], rel=0.01
    )

    cliff = ("--methods=uniform_tuned", "--value_units=money", "--fit_days=1", "--declaring=0")
    cliff += ("--scenarios=cpa,iql",)
    done = job("stress", *SMALL, *cliff, "--quality_dynamics=static", f"--out_dir={tmp_path}/b")
    assert "uniform_tuned has a hard reserve at up to" in done.err
    assert "uniform_tuned FAILS" in done.out
    assert results(tmp_path / "b")["summary"]["uniform_tuned"]["worst_revenue"]["mean"] < 0.7

    held, failed = (read_page(tmp_path / run / "report.html") for run in "ab")
    assert held.headline.startswith(
        f"qboost_robust holds in all 18 stress scenarios: it gains {100 * min(gains.values()):+.1f}"
    )
    assert failed.headline.startswith("uniform_tuned fails the stress test")
    assert "has a hard reserve" in failed.findings


@pytest.mark.slow
def test_it_trains_and_resumes_on_auctionnets_logs(job, shared, tmp_path, monkeypatch):
    monkeypatch.setattr(scenarios, "FITTING", {"pid": scenarios.FITTING["pid"]})  # For speed.
    arguments = (
        "train", "--method=qboost_robust", "--methods=qboost_truthful", "--budget_scale=0.002",
        f"--log={shared}/period-7.csv.gz,{shared}/period-8.csv.gz", "--train_days=12",
        "--revenue_floor=0.8", "--trials=3", f"--out_dir={tmp_path}",
    )  # fmt: skip
    done = job(*arguments)
    assert done.code == 0, done.err
    assert "training qboost_truthful" not in done.err
    rows = results(tmp_path)["methods"]
    assert rows["qboost_robust"]["gain_over"]["no_boost"]["mean"] > 0.05
    assert rows["qboost_truthful"]["fit"]["soft_floor"] == 0
    assert qb.load_policy(tmp_path).params.knobs.knee == pytest.approx(
        rows["qboost_robust"]["fit"]["knee"]
    )


def test_training_takes_the_scenarios_in_turn_and_resumes_exactly():
    study = qb.Study(helpers.market(**WORLD), helpers.days(range(3)), fit_days=1)
    first, _, last = study.train("qboost_robust")
    *_, resumed = study.train("qboost_robust", first)
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed.state.params, last.state.params))
    study.other_markets = lambda name: []
    *_, sheltered = study.train("qboost_robust")
    assert sheltered.losses[0, 0] == last.losses[0, 0]
    assert sheltered.losses[2, 0] != last.losses[2, 0]
