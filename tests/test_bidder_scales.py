"""Learned bidders in other currencies, and the rlData that they are trained on."""

import dataclasses
import json

import helpers
import numpy as np
import pandas as pd
import pytest

import qboost_jax as qb
from qboost_jax.bidders import currency
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.learning import scenarios
from qboost_jax.logs.rl_data import read_rl_data
from qboost_jax.market.auctionnet_figures import CPAS
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.storage.populations import make_populations

CASES = helpers.ROOT / "tests" / "cases"
EPISODE = pd.read_csv(CASES / "low_cpa_rlData.csv")


def low_cpa():
    return qb.read_log(CASES / "low_cpa.csv").period("low_cpa")


def levels(bidder, day):
    history = run_day(
        helpers.market(bidder, xi=0), qb.baseline("no_boost"), pack(day)
    ).state.history
    return np.asarray(history.multipliers) / day.advertisers.cpas


def in_other_money(day, rates):
    who = day.advertisers
    return dataclasses.replace(
        day, advertisers=who._replace(cpas=who.cpas * rates, budgets=who.budgets * rates)
    )


def test_every_shipped_bidder_bids_near_its_value_at_a_low_cpa():
    for bidder in make_populations(list(ALGORITHMS), low_cpa()).values():
        found = levels(bidder, low_cpa())
        assert 0.4 < found.min() <= found.max() < 2


def test_a_currency_changes_nothing_and_unequal_cpas_little():
    day = helpers.day()
    assert (currency.rates(np.float32(CPAS)) == 1).all()
    iql = qb.make_bidders("iql", day)
    for rate in (1e-3, 1e4):
        np.testing.assert_allclose(
            levels(iql, in_other_money(day, rate))[:12], levels(iql, day)[:12], rtol=1e-3
        )
    spread = levels(iql, in_other_money(day, np.geomspace(0.01, 100, 48)))
    assert 0.25 < np.median(spread, axis=0).min() <= np.median(spread, axis=0).max() < 2.5


def test_scenarios_suit_the_markets_money_and_budgets():
    day = helpers.day()
    cheap = in_other_money(day, 0.01)
    starts = [levels(scenarios.strategy("pid", each), each)[0] for each in (day, cheap)]
    np.testing.assert_allclose(starts, [15 / day.advertisers.cpas] * 2, rtol=1e-4)
    unlimited = dataclasses.replace(
        day, advertisers=day.advertisers._replace(budgets=np.full(48, np.inf))
    )
    left_out = set(scenarios.STRESS) - set(qb.stress_markets(helpers.market(), unlimited))
    assert left_out == {"pid", "mix", "budgets_0.6", "budgets_1.6"}


def test_stored_weights_bid_as_they_did_and_format_1_warns_outside_its_range(caplog):
    first, second = (helpers.ROOT / f"tests/stored/format-{k}/bidders" for k in (1, 2))
    day = low_cpa()
    qb.make_bidders("iql", helpers.day(), first)
    assert levels(qb.make_bidders("iql", day, second), day).max() < 2
    assert "outside that range" not in caplog.text
    assert levels(qb.make_bidders("iql", day, first), day).min() > 9
    assert "from 5 to 5, go outside that range" in caplog.text


def test_bidders_are_scored_at_their_datas_scale(job, tmp_path):
    flags = ("--bidders=bc", "--steps=200", "--impressions=2000", f"--out_dir={tmp_path}")
    assert job("train_bidders", f"--rl_data={CASES}/low_cpa_rlData.csv", *flags).code == 0
    stored = json.loads((tmp_path / "bidders.json").read_text())
    assert stored["scored_at"] == pytest.approx({"cpa": 5, "p_value": 0.005})
    cpa, _, bc = stored["bidders"]  # The data bids the CPA throughout.
    assert [bc["multiplier"], bc["score"]] == pytest.approx([1, cpa["score"]], rel=0.01)


def read(folder, **files):
    for name, rows in files.items():
        rows.to_csv(folder / f"{name}-rlData.csv")
    return read_rl_data([str(folder)])


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 2, 0]])
def test_an_episode_that_runs_out_of_budget_ends_at_its_last_bid(order, tmp_path):
    data = read(tmp_path, a=EPISODE.assign(action=[5, 6, 0, 0], done=[0, 0, 1, 1]).iloc[order])
    assert dict(zip(data.actions.tolist(), data.done.tolist(), strict=True)) == {5: 0, 6: 1}


def test_rows_that_are_in_two_files_are_read_once(tmp_path, caplog):
    first, second = pd.concat([EPISODE] * 2), EPISODE.assign(action=6)
    files = {"period-7": first, "period-8": second, "training_data_all": pd.concat([first, second])}
    assert read(tmp_path, **files).actions.tolist() == [5] * 8 + [6] * 4
    assert "12 rows of" in caplog.text


def test_a_mean_p_value_above_one_is_refused(tmp_path):
    rows = EPISODE.assign(state=EPISODE.state.str.replace("0.005, 9000, 18000", "1.5, 9000, 18000"))
    with pytest.raises(qb.InputError, match=r"row 4, column state: .*mean pValue .* is 1.5"):
        read(tmp_path, a=rows)
