"""Floors, rank weights, increments, slots by request, several ads, and throttling."""

import dataclasses
import functools

import helpers
import jax
import numpy as np
import pytest
import references
from helpers import SEEDS, WEIGHTS, WIDE, listed_day, sales_of
from hypothesis import given, settings

import qboost_jax as qb
from qboost_jax.auction import running_sums
from qboost_jax.auction.formats import usual_weights
from qboost_jax.auction.welfare import hard_exposure, soft_exposure
from qboost_jax.bidders.cpa import logged
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, pack
from qboost_jax.market.day import chunks_sold, run_day
from qboost_jax.market.hindsight import hindsight
from qboost_jax.market.traffic import Outline, RuleColumns

MANY = tuple(1 - k / 64 for k in range(64))
LISTS, DENSE = Layout(64), Layout(64, dense=True)


def ruled_day(seed, slots, several_ads):
    """A listed day on which each rule is either drawn or left without effect, and its flags.

    Amounts lie on a grid, so that float32 ranks as float64 does, and scores tie.
    """
    day, rng = listed_day(seed, 2.0**-6), np.random.default_rng(seed)
    used = rng.random(7) < 0.7

    def ruled(tick):
        rows, request = len(tick.bids), np.repeat(np.arange(len(tick.lengths)), tick.lengths)
        columns = RuleColumns(
            rng.integers(0, 4, rows) / 4 * used[0],
            rng.choice([0, 0.25, 0.5, 1, 1, 2, 4], rows) ** int(used[1]),
            rng.choice([1 / 16, 1 / 4, 1], rows),
            rng.integers(0 if used[2] else slots, slots + 1, len(tick.lengths))[request],
        )
        who = tick.advertisers // 3 * 3 if several_ads else tick.advertisers
        return tick._replace(advertisers=who).under(columns.each(np.float32))

    ticks = list(map(ruled, day.candidates.requests()))
    lists = dataclasses.replace(day.ticks, requests=ticks.__iter__, most_ads=1 + 2 * several_ads)
    tiny = 2.0**-40  # In place of 0, which would compile the rule out.
    flags = {
        "floor": 0.375 if used[3] else tiny,
        "price_increment": 0.125 if used[4] else tiny,
        "squash": 0.5 if used[5] else 2,
    }
    return dataclasses.replace(day, ticks=lists, outline=Outline(slots, 0.0, 0.0)), flags


def no_state(params, context):
    return ()


def dense_only(shares, state, context, lots):
    boost, reserve, soft_floor, bonus = (share[:, None] * lots.values for share in shares)
    return qb.RampOffer(boost, reserve, bonus, 1.0, soft_floor)


@qb.takes_candidates
def personal(shares, state, context, lots):
    boost, reserve, soft_floor, bonus = (lots.of(share) * lots.values for share in shares)
    return qb.RampOffer(boost, reserve, bonus, 1.0, soft_floor)


def plain_loop(day, flags, auction, shares):
    """Each request's campaigns, prices and bids by slot, and the money left."""
    who, out, sold = day.advertisers, set(), []
    left = who.budgets.astype(float)
    for tick in day.candidates.requests():
        floors, weights, clicks, slots, _ = tick.rules.each(lambda x: x.astype(float))
        for rows in np.split(np.arange(len(tick.bids)), tick.lengths.cumsum())[:-1]:
            ads = []
            for row in rows:
                i, bid = tick.advertisers[row], float(tick.bids[row])
                boost, reserve, soft, bonus = shares[:, i] * who.cpas[i] * tick.p_values[row]
                weight = weights[row] * clicks[row] ** (flags["squash"] - 1)
                floor = max(floors[row], reserve, round(flags["floor"], 6) or flags["floor"])
                added = tick.quality[row] + boost
                ads.append(references.Ad(i, bid, weight, added, floor, (bonus, 1, soft)))
            on_sale, increment = auction.weights[: int(slots[rows[0]])], flags["price_increment"]
            sales = references.platform_auction(ads, auction.pricing, on_sale, increment, left, out)
            sold.append([(ads[k].campaign, price, ads[k].bid, ads[k].floor) for k, price in sales])
            sold[-1] += [(-1, 0, 0, 0)] * (auction.slots - len(sales))
    return *np.moveaxis(sold, -1, 0), left, out


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("auction", "several_ads", "layout", "step"),
    [
        (qb.Auction("vcg", WEIGHTS), False, DENSE, personal),
        (qb.Auction("gsp", WEIGHTS), True, LISTS, personal),
        slow(qb.Auction(), False, DENSE, personal),
        slow(qb.Auction("first_price", WEIGHTS), True, LISTS, dense_only),
        slow(qb.Auction("vcg", MANY), True, LISTS, personal),
        slow(qb.Auction("gsp", MANY), False, DENSE, personal),
    ],
)
@settings(max_examples=20)
@given(SEEDS)
def test_any_mixture_of_rules_sells_what_a_plain_loop_sells(
    auction, several_ads, layout, step, seed
):
    day, flags = ruled_day(seed, auction.slots, several_ads)
    shares = np.random.default_rng(seed).choice([0, 0, 0.25, 0.5], (4, WIDE)).astype(np.float32)
    winners, prices, bids, floors, left, out = plain_loop(day, flags, auction, shares)
    assert len(out) > 5

    market = helpers.market(logged(), value_units="money", auction=auction, **flags)
    packed = pack(day, layout)
    run = run_day(market, qb.BoostMethod(no_state, step, shares), packed, keep_sales=True)
    sold, spend = sales_of(packed, run), accounts(market, packed, run).spend
    np.testing.assert_array_equal(sold[0], winners)
    np.testing.assert_allclose(sold[1], prices, atol=1e-5)
    np.testing.assert_allclose(spend, day.advertisers.budgets - left, atol=1e-4)
    assert (sold[1] <= bids).all()
    assert (sold[1] >= floors * (1 - 1e-5)).all()
    assert (spend <= day.advertisers.budgets).all()


@pytest.mark.core
def test_a_served_offer_clears_under_the_same_rules():
    bids = np.array([[4, 3, 1], [4, 3, 1], [4, 1, 1], [4, 3.9, 1], [1, 1, 1]])
    rules = {"floors": 2, "slots": [2, 1, 2, 1, 2], "price_increment": 0.25}
    weights = np.where(np.arange(5)[:, None] == 0, [1, 2, 9], 1)
    clear = jax.jit(qb.run_offer, static_argnums=3)
    sold = clear(
        bids, 0 * bids, qb.Offer(0.0), qb.Auction("gsp", (1, 0.5)), rank_weights=weights, **rules
    )
    assert sold.winner.tolist() == [[1, 0], [0, -1], [0, -1], [0, -1], [-1, -1]]
    assert sold.price.tolist() == [[2.25, 2], [3.25, 0], [2, 0], [4, 0], [0, 0]]


def test_sorting_sales_gives_what_comparing_them_gives(monkeypatch):
    rng = np.random.default_rng(0)
    sales = rng.integers(-1, 9, 200), rng.permutation(200), rng.random(200, np.float32)
    compared = running_sums.owed_so_far(*sales), running_sums.is_last(*sales[:2])
    monkeypatch.setattr(running_sums, "_MOST_COMPARED", 0)
    np.testing.assert_allclose(jax.jit(running_sums.owed_so_far)(*sales), compared[0], rtol=2e-7)
    np.testing.assert_array_equal(jax.jit(running_sums.is_last)(*sales[:2]), compared[1])


def test_the_surrogate_shares_out_only_the_slots_that_are_sold():
    rng = np.random.default_rng(0)
    scores = rng.permuted(np.tile(np.arange(30, dtype=np.float32), (50, 1)), axis=1).T
    sold, weights = rng.integers(0, 21, 50), np.append(usual_weights(20), np.zeros(10))
    places = (29 - scores).astype(int)
    auction = qb.Auction("gsp", weights[:20]).selling(sold)
    for found in (
        soft_exposure(scores, scores >= 0, 0.01, auction),
        hard_exposure(scores, scores >= 0, auction),
    ):
        np.testing.assert_allclose(found, weights[places] * (places < sold), atol=1e-6)


@pytest.mark.parametrize(
    ("several_ads", "layout", "weights"),
    [(True, LISTS, WEIGHTS), slow(False, DENSE, WEIGHTS), slow(True, LISTS, MANY[::3])],
)
def test_the_optimum_sells_each_requests_own_slots_to_any_of_a_campaigns_ads(
    several_ads, layout, weights
):
    day, _ = ruled_day(0, len(weights), several_ads)
    market = helpers.market(logged(), value_units="money", auction=qb.Auction("gsp", weights))
    found = hindsight(market, pack(day, layout), np.zeros((5, WIDE), np.float32)).optimum
    ticks = [(*tick, tick.rules.slots) for tick in day.candidates.requests()]
    lengths, who, p_values, _, quality, slots = map(np.concatenate, zip(*ticks, strict=True))
    lists = np.zeros((4, len(lengths), lengths.max()))
    values = p_values * day.advertisers.cpas[who]
    lists[:, np.arange(lengths.max()) < lengths[:, None]] = values, quality, slots, who
    assert len(set(slots)) > 2
    exact = references.highs_optimum(
        *lists[:2], day.advertisers.budgets, weights, lists[2, :, 0], lists[3].astype(int)
    )
    assert found.lower <= exact <= found.upper <= 1.002 * found.lower


def test_a_dense_method_is_shown_every_ad_and_every_win():
    def count(params, seen, context, cleared):
        wins = (cleared.outcome.winner[0] == np.arange(WIDE)[:, None]).sum(axis=1)
        return seen + jax.numpy.stack([cleared.lots.present.sum(axis=1), wins])

    day, _ = ruled_day(0, 1, several_ads=True)
    method = qb.BoostMethod(
        lambda *_: np.zeros((2, WIDE), np.int32), lambda *_: qb.Offer(0.0), observe=count
    )
    state = run_day(helpers.market(logged()), method, pack(day, LISTS)).state
    who = np.concatenate([tick.advertisers for tick in day.candidates.requests()])
    np.testing.assert_array_equal(
        state.method, [np.bincount(who, minlength=WIDE), state.history.wins.sum(axis=0)]
    )
    with pytest.raises(qb.InputError, match="several ads"):
        day.ticks()


def test_throttled_bidders_keep_their_bid_and_last_the_day():
    day, plain = pack(helpers.day()), qb.baseline("no_boost")
    who, bidders = day.day.advertisers, qb.make_bidders("throttled", helpers.day(0))
    run = run_day(helpers.market(bidders, budget_factor=0.5), plain, day, keep_sales=True)
    history = jax.device_get(run.state.history)
    truthful = jax.device_get(run_day(helpers.market(budget_factor=0.5), plain, day).state.history)
    assert (history.multipliers == np.float32(who.cpas)).all()
    (early,) = np.nonzero(truthful.reach[24] == 0)
    assert len(early) > 10
    assert (history.spend[24:, early].sum() / history.spend[:, early].sum()) > 0.2
    assert history.spend[:, early].sum() > 0.8 * truthful.spend[:, early].sum()

    entered = history.reach[1:20, early].sum() / history.p_values[1:20, early].sum()
    assert 0.1 < entered < 0.8
    for _, (sales,) in chunks_sold(day, run):
        (sold,) = np.nonzero(sales.winner[0] >= 0)
        assert sales.active[sales.winner[0, sold], sold].all()

    rich = run_day(helpers.market(bidders, budget_factor=1e4), plain, day, keep_sales=True)
    np.testing.assert_allclose(rich.state.history.reach, history.p_values, rtol=1e-4)


def test_in_a_mixture_only_the_throttled_sit_out():
    market = helpers.market(qb.make_bidders("throttled,cpa", helpers.day(0)), budget_factor=0.5)
    chances = run_day(market, qb.baseline("no_boost"), pack(helpers.day())).state.live.chances
    assert (chances[1::2] == 1).all()
    assert (chances[::2] < 1).sum() > 5


def test_generated_periods_join_their_days_and_budgets():
    found = qb.compare(
        "uniform", period_days=2, eval_days=[250], impressions=helpers.SIZE, bidders="paced"
    )
    period = found.results["methods"]["no_boost"]
    days = qb.compare("uniform", eval_days=[500, 501], impressions=helpers.SIZE, bidders="paced")
    assert len(period["ratio_by_tick"]) == 96
    assert period["revenue"] == pytest.approx(
        2 * days.results["methods"]["no_boost"]["revenue"], rel=0.1
    )
    assert "One budget spans 2 days" in found.findings.markdown()


def test_tuned_reserves_earn_more_on_unseen_days_and_can_be_the_baseline():
    small = {"impressions": helpers.SIZE, "train_days": 4, "eval_days": [501, 502], "trials": 16}
    rows = qb.compare("no_boost", baseline="tuned_reserve", value_units="money", **small).results[
        "methods"
    ]
    assert rows["no_boost"]["revenue_share"]["mean"] < 0.95
    assert rows["no_boost"]["gain_over"]["tuned_reserve"]["mean"] < 0
