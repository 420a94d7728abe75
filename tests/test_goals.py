"""Objectives, floors on value and quality, and the fitted weight of quality."""

import dataclasses

import helpers
import jax
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.evaluation.parties import unbeaten
from qboost_jax.learning.goal import Goal
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.reports import cautions, verdicts

WORLD = {"value_units": "money", "quality_dynamics": "static"}
SIZES = {"impressions": helpers.SIZE, "train_days": 8, "eval_days": "501-506", "trials": 20}
STORED = helpers.ROOT / "tests/stored"


def sized_boost(size, state, context, lots):
    return qb.Offer(size * lots.values)


MINE = qb.Tunable(
    lambda size: qb.baseline("no_boost").replace(step=sized_boost, params=size), {"size": (0, 2)}
)


def test_a_weight_of_quality_sells_as_that_much_more_xi_does():
    day, method = pack(helpers.day()), qb.baseline("uniform")
    weighted, scaled, usual = (
        run_day(helpers.market(**WORLD, xi=xi), method.replace(quality_weight=weight), day).state
        for xi, weight in ((1, 4), (4, 1), (1, 1))
    )
    np.testing.assert_array_equal(weighted.history.spend, scaled.history.spend)
    np.testing.assert_array_equal(weighted.context.mean_quality, scaled.context.mean_quality)
    np.testing.assert_array_equal(4 * weighted.history.quality, scaled.history.quality)
    assert weighted.history.quality.sum() > 1.03 * usual.history.quality.sum()


def test_a_method_of_ones_own_wins_quality_within_the_floors(tmp_path, read_page):
    floors = {"revenue_floor": 0.97, "value_floor": 0.96}
    result = qb.compare({"mine": MINE}, objective="quality", **floors, **WORLD, **SIZES)
    row = result.results["methods"]["mine"]
    assert row["parties"]["quality"]["mean"] > 0.03 and row["fit"]["quality_weight"] > 2
    assert row["floor_held"] and row["value_floor_held"] and "nearest_limits" not in row["fit"]
    assert "The objective, quality, changes by +" in result.findings.headline
    others = result.results["frontier"]["parties"]["mine"]
    by_weight = sorted(
        (x["knobs"]["quality_weight"], x["parties"]["quality"]["mean"])
        for x in others
        if x["knobs"]["size"] == row["fit"]["size"]
    )
    assert len(by_weight) > 5 and np.all(np.diff([x for _, x in by_weight]) > 0)
    assert "parties" in result.plots()
    read_page(result.report(tmp_path / "report.html"))


def test_each_objective_gets_the_most_of_its_own():
    study = qb.Study(helpers.market(**WORLD), helpers.days(range(4)), trials=20, max_reserve=0.5)
    objectives = ("welfare", "revenue", "quality", "value")
    fits = [dataclasses.replace(study, objective=x).fit("uniform_tuned", 0.8) for x in objectives]
    for objective, own in zip(objectives, fits, strict=True):
        assert own is max(fits, key=lambda fit: getattr(fit.results[0], objective)), objective
    assert "quality_weight" not in fits[0].report() and fits[3].knobs.quality_weight < 1


def test_limits_that_cannot_all_hold_are_named_with_the_nearest():
    asked = {"value_floor": 1.0, "quality_floor": 1.1}
    result = qb.compare(["tuned_reserve"], **asked, **WORLD, **SIZES)
    row = result.results["methods"]["tuned_reserve"]
    nearest, said = row["fit"]["nearest_limits"], cautions.of(result.results)[-1].text
    assert not (row["value_floor_held"] or row["quality_floor_held"])
    assert "floor on value and floor on quality under --value_floor=1 --quality_floor=1.1" in said
    assert 0.9 < nearest["value_floor"] < 1 < nearest["quality_floor"] < 1.1
    assert said.endswith(
        "--value_floor={value_floor:g} --quality_floor={quality_floor:g}".format(**nearest)
    )
    again = qb.compare(
        ["tuned_reserve"], **{k: x - 0.003 for k, x in nearest.items()}, **WORLD, **SIZES
    )
    assert "nearest_limits" not in again.results["methods"]["tuned_reserve"]["fit"]


def test_a_verdict_goes_by_the_objective_and_names_a_broken_floor():
    methods = {"heavy": qb.baseline("no_boost").replace(quality_weight=6.0)}
    markets, days = {"cpa": helpers.market(**WORLD)}, helpers.days([501, 502])
    found = qb.stress(methods, markets, days, revenue_floor=0.5, value_floor=0.975, declaring=0)
    assert "FAILS: it loses welfare" in verdicts.verdict(found, "heavy", Goal(0.5))
    goal = Goal(0.5, objective="quality")
    assert "holds: in all 1 scenarios it loses no quality" in verdicts.verdict(found, "heavy", goal)
    said = verdicts.verdict(found, "heavy", goal._replace(value_floor=0.975))
    assert "FAILS: it keeps under 97.5% of value in 1 scenario (cpa)." in said


def test_a_weighted_policy_is_stored_and_served_with_its_weight(tmp_path):
    plain = qb.load_policy(STORED / "format-1/qboost_robust")
    qb.save_policy(plain.fitted_as(plain.method.replace(quality_weight=2.5)), tmp_path / "policy")
    policy = qb.load_policy(tmp_path)
    assert '"format": 5' in (tmp_path / "policy/policy.json").read_text()
    assert policy.method.quality_weight == 2.5 and policy.digest != plain.digest
    rng = np.random.default_rng(0)
    bids, values, quality = rng.uniform(0.1, 1, (3, 200, 6))

    def sold(served, quality):
        state = served.start_day(np.full(6, 50.0), np.ones(6), 200, values.mean(0), quality.mean(0))
        return qb.run_offer(bids, quality, served.offer(state, values, quality))

    ours, by_hand = sold(policy, quality), sold(plain, 2.5 * quality)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, by_hand)
    assert (ours.winner != sold(plain, quality).winner).any()


def test_a_stored_policy_keeps_its_weight_unless_another_goal_is_given(job, tmp_path):
    folder = STORED / "format-5/run"
    stored = helpers.results(folder)["methods"]["qboost"]
    flags = (f"--policy={folder}", "--methods=no_boost", "--eval_days=501,502", "--fit_days=2")
    rows = {}
    for objective in ("quality", "value"):
        out = tmp_path / objective
        assert not job(
            "evaluate", *flags, f"--objective={objective}", "--trials=12", f"--out_dir={out}"
        ).code
        rows[objective] = helpers.results(out)["methods"]["qboost"]
    assert "fit" not in rows["quality"] and rows["value"]["fit"]["objective"] == "value"
    assert rows["quality"]["quality"] == pytest.approx(stored["quality"], rel=1e-3)
    assert rows["value"]["quality"] < stored["quality"] and rows["value"]["value"] > stored["value"]


@pytest.mark.core
def test_unbeaten_points():
    points = np.array([[1, 1], [2, 0], [1, 0], [1, 1], [0, 1]])
    assert unbeaten(points).tolist() == [True, True, False, True, False]
