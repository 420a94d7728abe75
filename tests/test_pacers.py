"""The variants of `paced`."""

import dataclasses

import helpers
import numpy as np
import pandas as pd
import pytest

import qboost_jax as qb
from qboost_jax.market.blocks import Layout, pack
from qboost_jax.market.day import run_day, settle, settle_day
from qboost_jax.storage.populations import make_populations

NAMES = ("paced_warm", "paced_estimates", "paced_nonuniform", "paced,paced_nonuniform")
WORLD = {"value_units": "money", "quality_dynamics": "static", "value_noise": 0.3}
NO_BOOST = qb.baseline("no_boost")


@pytest.fixture(scope="module")
def markets():
    dealt = make_populations([*NAMES, "paced"], helpers.day(0))
    return {name: helpers.market(x, **WORLD, budget_factor=0.3) for name, x in dealt.items()}


def test_the_warm_pacer_starts_where_it_stood_yesterday_and_wins_more(markets):
    today, yesterday = pack(helpers.day(502)), pack(helpers.day(501))
    rested, run = settle(markets["paced_warm"], NO_BOOST, today)
    last = run_day(rested, NO_BOOST, yesterday).state.history
    usual = np.average(last.multipliers, 0, last.impressions)
    warm, cold = run.state.history, settle_day(markets["paced"], NO_BOOST, today).state.history
    assert np.median(np.abs(warm.multipliers[0] / usual - 1)) < 0.02
    assert np.median(warm.multipliers[0] / cold.multipliers[0]) < 0.9
    assert warm.expected_conversions.sum() > 1.02 * cold.expected_conversions.sum()
    first = pack(dataclasses.replace(today.day, yesterday=None))
    alone = settle_day(markets["paced_warm"], NO_BOOST, first).state.history
    np.testing.assert_allclose(alone.multipliers[:3], cold.multipliers[:3], rtol=1e-4)


@pytest.mark.core
def test_every_source_of_days_knows_its_yesterday():
    log = qb.read_log(helpers.CASES / "folder_days")
    first, second = log.days.values()
    assert first.yesterday is None and second.yesterday() is first
    assert qb.marketplace_day(7, 100, 50, 3).yesterday().name == "6"
    assert helpers.day(0).yesterday is None


def test_bids_on_estimates_are_the_values_that_a_method_sees(markets):
    def observe(params, state, context, cleared):
        ratios = cleared.bids / cleared.lots.values
        seen = cleared.active & (cleared.lots.values > 0)
        spread = ratios.max(1, where=seen, initial=0) - ratios.min(1, where=seen, initial=9)
        return state.at[:].max(spread.max())

    watcher = NO_BOOST.replace(init=lambda *_: np.zeros(1, np.float32), observe=observe)
    day = pack(helpers.day())
    managed, shaped = (run_day(markets[x], watcher, day).state.method[0] for x in NAMES[1:3])
    assert managed < 1e-5 and shaped > 0.3


def test_a_written_log_holds_the_concave_bids_of_those_who_make_them(job, tmp_path):
    flags = ("--methods=no_boost", f"--bidders={NAMES[3]}", "--write_log", "--eval_days=501")
    assert not job("evaluate", *helpers.SMALL, *flags, f"--out_dir={tmp_path}").code
    log = pd.read_csv(tmp_path / "logs/no_boost.csv").query("bid > 0")
    won, now = log.query("timeStepIndex < 20 and xi == 1"), log.query("timeStepIndex == 20")
    usual = now.advertiserNumber.map(won.groupby("advertiserNumber").pValue.mean())
    is_bent = (now.advertiserNumber % 2 == 1) & (now.pValue > usual)
    multipliers = now.bid / now.pValue.where(~is_bent, np.sqrt(usual * now.pValue))
    spread = multipliers.groupby(now.advertiserNumber).agg(lambda x: x.max() / x.min())
    assert is_bent.sum() > 10 and spread.max() < 1.001


def test_they_play_lists_as_they_do_dense_days():
    day = helpers.listed_day()
    market = helpers.market(qb.make_bidders(",".join(NAMES[:3]), day), **WORLD)
    day = dataclasses.replace(day, yesterday=lambda: helpers.listed_day(1))
    runs = (settle_day(market, NO_BOOST, pack(day, Layout(32, dense=x))) for x in (False, True))
    lists, dense = (run.state.history for run in runs)
    for field in ("spend", "bids", "multipliers"):
        np.testing.assert_allclose(getattr(lists, field), getattr(dense, field), 1e-3, 1e-4)
