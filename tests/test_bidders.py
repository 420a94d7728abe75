import csv
import itertools

import helpers
import jax
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.bidders import online_lp
from qboost_jax.bidders.base import View
from qboost_jax.bidders.mixture import auctionnet_mix
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.learning.bidder_data import day_transitions
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.storage.agents import SHIPPED, load_agent
from qboost_jax.storage.populations import make_populations


@pytest.fixture(scope="module")
def populations():
    return make_populations(["mix", "pid,iql", "pid", *ALGORITHMS], helpers.day(0))


def play(bidder):
    day = pack(helpers.day())
    return day, jax.device_get(
        run_day(helpers.market(bidder), qb.baseline("no_boost"), day).state.history
    )


def test_pid_follows_auctionnets_rule(populations):
    day, history = play(populations["pid"])
    remaining = day.day.advertisers.budgets - history.spend.cumsum(axis=0)
    assert (history.multipliers[0] == 15).all()
    pace = history.spend[:-1] * np.arange(47, 0, -1)[:, None] / remaining[:-1]
    expected = np.where(pace < 0.7, 1.2, np.where(pace > 1.1, 0.7, 1))
    assert set(expected.ravel()) == {1.2, 0.7, 1}
    np.testing.assert_allclose(
        history.multipliers[1:] / history.multipliers[:-1], expected, rtol=1e-5
    )


def test_online_lp_matches_a_sort():
    rng = np.random.default_rng(0)
    p_values, prices = rng.uniform(0, 2e-3, (4, 3000, 4)), rng.uniform(0.02, 0.1, (4, 3000))
    categories, cpas = np.array([0, 0, 1, 1]), np.array([60, 130, 90, 100.0])
    bidder = online_lp.online_lp(
        online_lp.price_table(
            zip(range(4), p_values, prices, [None] * 4, strict=True), 4, categories, 130
        )
    )
    _, history = play(qb.make_bidders("cpa", helpers.day()))
    history = jax.tree.map(lambda x: x[:4], history)
    for tick, remaining in itertools.product((0, 2), ([5, 40, 150, 1e4], [300, 200, 20, 90])):
        view = View(tick, cpas, cpas, categories, np.array(remaining), 0, cpas, 1, history)
        _, got = bidder.step(bidder.params, (), view)
        for i, category in enumerate(categories):
            ratios = (
                prices[tick:, :, None] / (p_values[tick:, :, categories == category] + 1e-4)
            ).ravel()
            order = np.argsort(ratios)
            passed = prices[tick:].repeat(2)[order].cumsum() / 2 > remaining[i]
            expected = ratios[order][passed.argmax()] if passed.any() else cpas[i]
            assert got[i] == pytest.approx(min(expected, 1.5 * cpas[i]), rel=0.01)


def test_features_are_auctionnets_and_the_same_in_training_and_bidding(populations):
    day, history = play(populations["bc"])
    data, live = day_transitions(day.terms, history), history.reach > 0
    np.testing.assert_allclose(load_agent("bc")(data.states), history.multipliers[live], rtol=1e-4)
    np.testing.assert_allclose(data.actions, history.multipliers[live], rtol=1e-4)
    assert data.done.sum() == 48

    tick, i, counts, size = 20, int(live[20].argmax()), day.day.counts, day.day.size
    bid, *others = (
        x[:tick] / counts[:tick]
        for x in (
            history.bids[:, i],
            history.least_cost,
            *(y[:, i] for y in (history.p_values, history.conversions, history.wins)),
        )
    )
    expected = [
        28 / 48,
        1 - history.spend[:tick, i].sum() / day.day.advertisers.budgets[i],
        bid.mean(),
        bid[-3:].mean(),
        *(x.mean() for x in others),
        *(x[-3:].mean() for x in others),
        list(day.day.ticks())[tick].p_values[:, i].mean(),
        *(np.array([counts[tick], counts[17:20].sum(), counts[:20].sum()]) / size),
    ]
    np.testing.assert_allclose(data.states[live[:tick].sum()], expected, rtol=1e-4)


def test_shipped_bidders_are_small_responsive_and_distinct(populations):
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 5e6
    day, history = play(populations["mix"])
    states = day_transitions(day.terms, history).states
    logs = {name: np.log(load_agent(name)(states)) for name in ALGORITHMS}
    assert min(x.std() for x in logs.values()) > 0.1
    assert min(np.abs(a - b).mean() for a, b in itertools.combinations(logs.values(), 2)) > 0.03


def test_mixtures_deal_strategies_out(populations):
    names = auctionnet_mix(np.arange(48) // 8)
    assert names[:4] == names[16:20] == ["pid", "iql", "td3_bc", "online_lp"]
    assert names[45:] == ["td3_bc", "iql", "combo"]
    opening = {
        name: play(populations[name])[1].multipliers[0] for name in ("mix", "pid,iql", "iql")
    }
    np.testing.assert_array_equal(opening["mix"] == 15, np.array(names) == "pid")
    np.testing.assert_array_equal(
        opening["pid,iql"], np.where(np.arange(48) % 2, opening["iql"], 15)
    )


@pytest.mark.parametrize("population", ["best_response", "best_response,cpa"])
def test_best_response_settles_near_a_limit(population):
    market = helpers.market(qb.make_bidders(population, helpers.day(0)), quality_dynamics="static")
    (score,) = qb.evaluate({"uniform": qb.baseline("uniform")}, market, [helpers.day()])["uniform"]
    totals, own = score.accounts, slice(None, None, len(population.split(",")))
    use = (
        totals.spend
        / np.minimum(totals.budgets, np.maximum(totals.cpas * totals.conversions, 1e-9))
    )[own]
    assert 3 < totals.rounds < 60
    assert totals.roi_excess < 0.01 * totals.revenue
    assert np.average(np.abs(use - 1), weights=totals.spend[own]) < 0.04


def test_train_bidders_reads_simulated_days_logs_and_rl_data(job, tmp_path):
    columns = [
        "state",
        "next_state",
        "action",
        "reward_continuous",
        "done",
        "budget",
        "CPAConstraint",
        "realAllCost",
    ]
    with (tmp_path / "a-rlData.csv").open("w", newline="") as file:
        states = [str(tuple(np.full(16, 1 - t / 10))) for t in range(11)]
        rows = [
            [states[t], "" if t == 9 else states[t + 1], 50 + t, 1, int(t == 9), 100, 60, 100]
            for t in range(10)
        ]
        csv.writer(file).writerows([columns, *rows])
    assert (
        job(
            "evaluate",
            *helpers.SMALL,
            "--methods=no_boost",
            "--write_log",
            f"--out_dir={tmp_path}/e",
        ).code
        == 0
    )
    sources = {
        "rl": f"--rl_data={tmp_path}/*-rlData.csv",
        "log": f"--log={tmp_path}/e/logs",
        "own": "--train_days=1",
    }
    for name, source in sources.items():
        done = job(
            "train_bidders",
            source,
            "--bidders=bc",
            "--steps=200",
            "--impressions=2000",
            f"--out_dir={tmp_path / name}",
        )
        assert done.code == 0, done.err
        assert [line.split()[0] for line in done.out.splitlines()] == ["bidder", "cpa", "pid", "bc"]
    assert load_agent("bc", tmp_path / "rl")(np.full((1, 16), 0.5))[0] == pytest.approx(55, abs=0.7)
    done = job(
        "evaluate",
        *helpers.SMALL,
        "--bidders=iql",
        f"--bidder_dir={tmp_path}/rl",
        f"--out_dir={tmp_path}/x",
    )
    assert "iql.npz is missing" in done.err
    assert "rlData file" in job("evaluate", f"--log={tmp_path}/a-rlData.csv").err
