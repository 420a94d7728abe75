"""The shipped policy, the training behind it, and the fit that goes on from it."""

import json
import shutil

import helpers
import jax
import numpy as np
import pytest
from helpers import ROOT, results

import qboost_jax as qb
from qboost_jax.boosts.qboost_robust import DAILY, init_planner
from qboost_jax.learning import family, robust_learner, scenarios
from qboost_jax.learning.family import WORLD
from qboost_jax.market.varied_traits import KEPT_SEEDS
from qboost_jax.serving.policy import LATER_KNOBS
from qboost_jax.serving.shipped import family_policy
from qboost_jax.storage import checkpoints
from qboost_jax.support import files

STORED = ROOT / "tests/stored"
#: 17 campaigns, with three or four to a request and tight budgets. The policy never met it.
THIN = ("--market=varied", "--market_seed=3", f"--impressions={helpers.SIZE}")


def closed(row, baseline):
    return (row["welfare"] - baseline["welfare"]) / (baseline["optimum"] - baseline["welfare"])


@pytest.mark.core
def test_targets_are_the_weighted_means_of_all_later_ticks():
    played, outcome = np.random.default_rng(0).random((6, 4)), np.array([0, 1, 0.5, 1])
    trace, expected = robust_learner._TRACE, []
    for tick in range(6):
        later = played[tick + 1 :]
        weights = (1 - trace) * trace ** np.arange(len(later))
        expected.append(weights @ later + trace ** len(later) * outcome)
    np.testing.assert_allclose(robust_learner.targets(played, outcome), expected, rtol=1e-5)


def test_it_closes_half_of_the_gap_in_a_thin_market_with_no_training(job, tmp_path):
    done = job(
        "evaluate", "--policy=shipped", *THIN, "--eval_days=501-503", f"--out_dir={tmp_path}"
    )
    assert done.code == 0 and "training" not in done.err and "fitting" not in done.err, done.err
    rows = results(tmp_path)["methods"]
    assert closed(rows["qboost_robust"], rows["no_boost"]) > 0.5
    assert rows["qboost_robust"]["revenue_share"]["mean"] > 0.95


def test_it_takes_the_shape_of_the_day_from_the_market_and_plays_a_log_of_one_period():
    day = helpers.day(0)
    used = qb.compare([], policy="shipped", impressions=helpers.SIZE, train_days=1, eval_days=501)
    np.testing.assert_allclose(
        np.diff(used.policies["qboost_robust"].params.profile) * day.counts.sum(), day.counts, 1e-3
    )
    alone = qb.compare([], policy="shipped", log=helpers.CASES / "floor.csv")
    assert alone.results["methods"]["qboost_robust"]["revenue"] > 0


@pytest.mark.core
@pytest.mark.parametrize("counts", [[], [0, 0], [3, -1], [1, np.nan], "many", [[1, 2]]])
def test_counts_that_make_no_day_are_refused(counts):
    with pytest.raises(qb.InputError, match="impressions in each tick"):
        qb.shipped_policy(counts)


@pytest.mark.slow
def test_training_across_markets_beats_fresh_weights_in_another(job, tmp_path, monkeypatch):
    monkeypatch.setattr(family, "_SIZES", {17: (helpers.SIZE,)})
    monkeypatch.setattr(family, "_AUCTIONNET_SHARE", 0)
    assert min(x.market_seed for x in family._sources(4)) > max(KEPT_SEEDS)
    done = job("train_family", "--markets=4", "--rounds=40", f"--out_dir={tmp_path}")
    assert done.code == 0, done.err
    weights = qb.load_policy(tmp_path).params.weights
    assert not weights["params"][DAILY]["embedding"].any()
    days = qb.VariedDays(range(501, 505), helpers.SIZE, 3)
    both = {"trained": weights, "fresh": init_planner(jax.random.key(0))}
    methods = {name: family_policy(x, days[0].counts).method for name, x in both.items()}
    market = qb.make_market(qb.make_bidders("paced", days[0]), **WORLD)
    lead = qb.summarise(qb.evaluate(methods, market, days), baseline="fresh")["trained"]
    assert lead["gain_over"]["fresh"]["mean"] > 0.005


def test_a_fit_starts_at_the_markets_prices_and_meets_advertisers_who_retune(
    monkeypatch, retuned_fits
):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    days = helpers.days(range(3))
    study = qb.Study(helpers.market(qb.make_bidders("paced", days[0]), **WORLD), days, trials=3)
    fit = study.fit("msvv", None)
    plain = qb.evaluate({"plain": qb.baseline("no_boost")}, study.market, days)["plain"]
    paid, won = np.sum([(x.accounts.revenue, x.accounts.commercial_welfare) for x in plain], axis=0)
    assert fit.tried[0].knobs.price == pytest.approx(0.95 * paid / won, rel=0.01)
    _, truthful, _, for_profit = max(fit.tried, key=lambda x: x.knobs.price).results
    assert for_profit.revenue < truthful.revenue - 0.02


def test_a_fit_sees_what_a_low_price_loses_with_bidders_who_overbid(monkeypatch):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()} | scenarios.REMOTE)
    days = helpers.days(range(3))
    study = qb.Study(helpers.market(qb.make_bidders("paced", days[0]), **WORLD), days, trials=3)
    cheapest = min(study.fit("msvv", None).tried, key=lambda x: x.knobs.price)
    assert [x.is_remote for x in cheapest.results] == [False, False, True]
    assert cheapest.results[2].revenue < 0.9 < cheapest.revenue


def test_a_reserve_is_searched_as_far_as_its_flag_allows():
    studies = [qb.Study(helpers.market(), helpers.days([0]), max_reserve=x) for x in (1, 0.3, 0)]
    for study in studies:
        study.liquid_take = 0.9
    assert [study.tunable("msvv").ranges["reserve"].high for study in studies] == [0.8, 0.3, 0]


def test_a_training_that_format_2_began_ends_with_its_own_network_and_rule(
    job, tmp_path, monkeypatch
):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    stored = shutil.copytree(STORED / "format-2/robust_begun", tmp_path / "run")
    flags = ("--method=qboost_robust", "--value_units=money", f"--impressions={helpers.SIZE}")
    done = job("train", *flags, "--train_days=2", "--eval_days=501", f"--out_dir={stored}")
    assert "resuming after day 1" in done.err and done.code == 0, done.err
    assert qb.load_policy(stored).has_ramp
    assert json.loads((stored / "policy/policy.json").read_text())["format"] < 6
    assert results(stored)["methods"]["qboost_robust"]["gain_over"]["no_boost"]["mean"] > 0.02


@pytest.mark.parametrize("version", [6, 7])
def test_a_stored_tariff_plays_as_it_did_and_keeps_its_digest_and_format(version, tmp_path):
    stored = STORED / f"format-{version}/run"
    now = qb.compare([], policy=stored, eval_days=501, impressions=helpers.SIZE).results["methods"]
    now = now["qboost_robust"]
    then = results(stored)["methods"]["qboost_robust"]
    figures = ("welfare", "revenue", "value", "quality")
    assert [now[x] for x in figures] == pytest.approx([then[x] for x in figures], rel=1e-3)
    policy = qb.load_policy(stored)
    assert policy.digest == json.loads((stored / "run.json").read_text())["config"]["policy_digest"]
    qb.save_policy(policy, tmp_path / "again")
    assert json.loads((tmp_path / "again/policy.json").read_text())["format"] == version


def test_a_checkpoint_from_before_a_knob_existed_gets_its_default():
    fresh = qb.Study(helpers.market(**WORLD), helpers.days([0])).begin("qboost_robust")
    leaves = files.named_leaves(fresh)
    stored = {name: x + 1 for name, x in leaves.items() if not name.endswith(tuple(LATER_KNOBS))}
    knobs = checkpoints.filled(fresh, stored, STORED).state.params.knobs
    assert (knobs.strength, knobs.relief, knobs.eased_blend) == (33, *LATER_KNOBS.values())
