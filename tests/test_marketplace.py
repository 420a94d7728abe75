"""The generated marketplace, and training, stressing and serving in it."""

import csv
import json

import helpers
import jax
import numpy as np
import pytest
from helpers import results
from jax import export
from pyarrow import parquet

import qboost_jax as qb
from qboost_jax.bidders import online_lp
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.cli.job import execute
from qboost_jax.cli.jobs import train
from qboost_jax.evaluation.advertisers import Figures, changes
from qboost_jax.learning import scenarios, wide_learner
from qboost_jax.market import avito_figures, marketplace

CAMPAIGNS, CANDIDATES = 1100, 6
SIZE = (4000, CAMPAIGNS, CANDIDATES)
FLAGS = ("--market=marketplace", "--impressions=4000", "--advertisers=1100", "--candidates=6")


def rows_of(day):
    ticks = list(day.candidates.requests())
    return [np.concatenate(column) for column in list(zip(*ticks, strict=True))[:3]]


def test_avitos_figures_are_those_of_its_data(shared):
    def read(name):
        return np.genfromtxt(shared / "bat" / name, delimiter=",", names=True)

    traffic = read("traffic_share.csv")
    hourly = np.bincount(traffic["hour"].astype(int), traffic["traffic_share"])
    np.testing.assert_allclose(avito_figures.HOURLY_SHARES, hourly / hourly.sum(), atol=6e-5)
    tables = [read(f"{kind}_subsample_campaigns.csv") for kind in ("fpa", "vcg")]
    days = np.concatenate([t["campaign_end"] - t["campaign_start"] for t in tables]) / 86_400
    daily = np.concatenate([t["auction_budget"] for t in tables]) / days
    np.testing.assert_allclose(
        avito_figures.DAILY_BUDGETS, np.percentile(daily, range(0, 101, 5)), atol=0.051
    )
    assert (
        dict(zip(*np.unique(days.round(), return_counts=True), strict=True))
        == avito_figures.LIFETIMES
    )


def test_the_recipe():
    day, later = qb.marketplace_day(3), qb.marketplace_day(5)
    lengths, listed, p_values = rows_of(day)
    campaigns = marketplace._campaigns(10_000, 20)
    assert day.counts.sum() == 50_000 and (lengths == 20).all()
    assert np.corrcoef(day.counts[::2], avito_figures.HOURLY_SHARES)[0, 1] > 0.95
    assert (np.diff(listed.reshape(-1, 20)) > 0).all()
    assert (np.ptp(campaigns.topics[listed].reshape(-1, 20), axis=1) == 0).all()
    assert day.mean_p_values.mean() == pytest.approx(p_values.mean(), rel=0.1)

    budgets = day.advertisers.budgets
    assert np.sort(budgets)[-100:].sum() > 0.12 * budgets.sum() > 1500 * np.median(budgets) * 2
    assert budgets[listed].all()
    for starts, ends in ((day, later), (later, day)):
        assert ((starts.advertisers.budgets == 0) & (ends.advertisers.budgets > 0)).sum() > 200
    assert np.log(campaigns.mean_p_values(3) / campaigns.mean_p_values(3.5)).std() > 0.2
    np.testing.assert_equal(rows_of(qb.marketplace_day(3)), [lengths, listed, p_values])


def test_the_recipe_does_not_change():
    """Published results rest on it."""
    day = qb.marketplace_day(501, *SIZE)
    _, listed, p_values = rows_of(day)
    assert listed[:6].tolist() == [320, 426, 602, 832, 1011, 1017]
    assert (p_values.sum(), day.advertisers.budgets.sum()) == pytest.approx(
        (243.30, 6472.6), rel=1e-4
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--candidates=5",), "--candidates applies to --market=marketplace"),
        (("--advertisers=20000",), "--market=marketplace has no such limit"),
        (("--market=marketplace", "--advertisers=10"), "candidates must be between 1 and 10"),
        (("--market=marketplace", "--impressions=30000000"), "impressions × candidates must"),
        (("--market=marketplace", "--layout=dense"), "--layout applies to a --log"),
    ],
)
def test_bad_sizes_are_refused_at_once(flags, message, job, tmp_path):
    done = job("evaluate", *flags, f"--out_dir={tmp_path}/run")
    assert done.code == 2 and message in done.err
    assert not (tmp_path / "run").exists()


def test_the_teachers_least_multipliers_are_where_a_place_is_won():
    rng, auction = np.random.default_rng(0), qb.Auction("gsp", (1, 0.5))
    values, quality, mu = rng.random((3, 5, 40))
    present = rng.random((5, 40)) < 0.7
    lots = qb.Lots(values * present, quality * present / 3, present, 0, 0, 1)
    steps = list(zip(*wide_learner.least_multipliers(lots, mu, auction), strict=True))
    for trial in (0.1, 0.5, 0.9):
        for row, column in zip(*np.nonzero(present), strict=True):
            worth = (mu * lots.values + lots.quality)[:, column]
            worth[row] = trial * values[row, column] + lots.quality[row, column]
            place = (worth > worth[row]).sum()
            won = sum(
                np.asarray(v)[row, column] * (np.asarray(x)[row, column] < trial) for x, v in steps
            )
            assert won == pytest.approx(values[row, column] * (1, 0.5, 0)[min(place, 2)], rel=1e-5)


def test_the_teacher_fills_the_headroom_with_the_cheapest_value_to_come():
    gains = np.zeros((2, 4, 33), np.float32)
    gains[0, :, 8] = gains[1, :, 16] = gains[1, :, 24] = 1
    allowance = np.array([[0, 0.5, 2.5, 9], [0, 0.5, 1.5, 9]], np.float32)
    expected = np.array([[0, 7.5, 23.5, 32], [0, 15.5, 23.5, 32]]) / 32
    np.testing.assert_allclose(wide_learner.filling_multipliers(gains, allowance), expected)


def test_online_lp_plans_on_how_often_it_is_listed():
    listed = np.array([[0, 1]] * 10 + [[0, 2]] * 30)
    part = (0, np.full(listed.shape, 0.01), np.ones(40), listed)
    table = online_lp.price_table([part], 1, np.zeros(4, int), 100)
    np.testing.assert_allclose(table.costs[0, 0, -1] * table.reach, [40, 10, 30, 20])


def test_changes_name_the_largest_movers_and_group_by_size():
    usual = np.append(np.ones(90), 10.0)
    own = usual + np.append([0.5, -0.25, *np.zeros(88)], -1)
    found = changes(*(Figures(x, 2 * x, x) for x in (own, usual)), [f"c{i}" for i in range(91)])
    assert found["largest_gains"] == [
        {"advertiser": "c0", "value": 0.5, "spend": 1, "conversions": 0.5}
    ]
    assert [mover["advertiser"] for mover in found["largest_losses"]] == ["c90", "c1"]
    assert sum(group["advertisers"] for group in found["by_size"]) == 91
    assert found["by_size"][-1]["value"] < 0 == found["by_size"][4]["value"]


PRESET = ("--flagfile=marketplace", *FLAGS, "--eval_days=501")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Briefly, and fitted in one market."""
    folder = tmp_path_factory.mktemp("marketplace")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
        assert execute(train.JOB, [*PRESET, "--train_days=3", f"--out_dir={folder}"]) == 0
    return folder


def test_the_preset_gains_and_its_results_stay_small(trained):
    stored = results(trained)
    row = stored["methods"]["qboost_robust"]
    assert row["gain_over"]["no_boost"]["mean"] > 0.02 and row["floor_held"]
    assert row["overspend"] == 0 and row["optimum_lower"] > 0.998 * row["optimum"]
    assert "advertisers" not in stored | row
    assert (trained / "results.json").stat().st_size < 50_000
    with (trained / "advertisers.csv").open() as file:
        table = {(r["method"], r["advertiser"]): float(r["value"]) for r in csv.DictReader(file)}
    assert len(table) == 4 * CAMPAIGNS
    top = row["changes"]["largest_gains"][0]
    own, usual = (table[name, top["advertiser"]] for name in ("qboost_robust", "no_boost"))
    assert top["value"] == pytest.approx(own - usual)


def test_its_report_stays_small_and_speaks_of_small_campaigns(trained, read_page):
    assert (trained / "report.html").stat().st_size < 10**6
    seen = read_page(trained / "report.html")
    assert "of 1,100 advertisers" in seen.findings and "smallest win" in seen.findings
    assert "rests on one day" in seen.findings and "±" not in seen.headline


@pytest.mark.slow
def test_the_whole_preset_gains_with_every_bidder_in_its_market(job, tmp_path, brief_retuning):
    trained = tmp_path / "trained"
    assert job("train", *PRESET, "--train_days=11", "--trials=12", f"--out_dir={trained}").code == 0
    row = results(trained)["methods"]["qboost_robust"]
    assert row["gain_over"]["no_boost"]["mean"] > 0.02 and row["floor_held"]
    flags = (f"--policy={trained}", "--eval_days=502", "--declaring=1", f"--out_dir={tmp_path}")
    done = job("stress", *flags)
    assert done.code == 0, done.err
    stored = results(tmp_path)
    assert [stored["config"][key] for key in ("market", "advertisers")] == [
        "marketplace",
        CAMPAIGNS,
    ]
    assert stored["summary"]["qboost_robust"]["worst_gain"]["mean"] > 0
    table = parquet.read_table(tmp_path / "stress_advertisers.parquet")
    assert len(table) == 20 * 2 * CAMPAIGNS
    revenue = sum(row["revenue"] for rows in stored["scenarios"].values() for row in rows.values())
    assert np.sum(table["spend"]) == pytest.approx(revenue)


def opened(policy):
    who = qb.marketplace_day(7, *SIZE).advertisers
    means = np.random.default_rng(0).random(CAMPAIGNS) * CANDIDATES / CAMPAIGNS
    arguments = [np.float32(x) for x in (who.budgets, who.cpas, 80, means, means / 2)]
    return arguments, policy.start_day(*arguments)


def requests():
    """Lists in no order, with ties and padding."""
    rng = np.random.default_rng(1)
    ids = np.array([rng.choice(CAMPAIGNS, CANDIDATES, False) for _ in range(9)], np.int32)
    values, quality = np.float32(rng.integers(1, 3, (2, *ids.shape)))
    present = rng.random(ids.shape) < 0.8
    return values, quality, present, np.where(present, ids, -1)


@pytest.mark.parametrize("name", ["qboost", "qboost_budget", "qboost_robust"])
def test_serving_a_list_is_serving_the_whole_market_with_a_mask(name, trained):
    policy = qb.load_policy(trained)
    if name == "qboost_budget":
        stored = qb.load_policy(helpers.ROOT / "tests/stored/format-1/qboost_robust")
        policy = qb.Policy(name, stored.params._replace(knobs=Knobs(1, 0.5)), policy.settings)
    elif name == "qboost":
        study = qb.Study(helpers.market(), helpers.days([0]))
        policy = study.adopt(name, study.begin(name).state.params)
    _, state = opened(policy)
    values, quality, present, ids = requests()
    where = np.nonzero(present)[0], ids[present]
    whole = np.zeros((3, len(ids), CAMPAIGNS), np.float32)
    whole[:, *where] = values[present], quality[present], present[present]
    listed = policy.offer(state, values, quality, present, advertisers=ids)
    for got, expected in zip(listed, policy.offer(state, *whole), strict=True):
        np.testing.assert_allclose(got[present], expected[where], rtol=1e-5)
        assert not got[~present].any()
    one = policy.offer(state, values[0], quality[0], present[0], ids[0])
    np.testing.assert_allclose(one.boosts, listed.boosts[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("ids", "message"),
    [([1, CAMPAIGNS], "0 to 1099"), ([1.0, 2.0], "whole"), ([1], "shape")],
)
def test_bad_lists_are_refused(ids, message, trained):
    policy = qb.load_policy(trained)
    with pytest.raises(qb.InputError, match=message):
        policy.offer(opened(policy)[1], [1, 1], [0, 0], advertisers=ids)


def test_an_export_serves_lists(trained, job, tmp_path):
    assert job("export", f"--policy={trained}", f"--out_dir={tmp_path}").code == 0
    about = json.loads((tmp_path / "export.json").read_text())
    assert (about["advertisers"], about["candidates"]) == (CAMPAIGNS, CANDIDATES)
    start_day, offer = (
        export.deserialize(bytearray((tmp_path / f"{name}.jax").read_bytes())).call
        for name in ("start_day", "offer")
    )
    policy = qb.load_policy(trained)
    arguments, state = opened(policy)
    expected = jax.jit(policy.offer)(state, *requests())
    np.testing.assert_allclose(offer(start_day(*arguments), *requests()), expected, rtol=1e-5)
