"""Answers that others published, reached through the day loop."""

import helpers
import numpy as np
import pytest
from scipy import optimize, special

import qboost_jax as qb
from qboost_jax.bidders.best_response import best_response
from qboost_jax.bidders.cpa import logged
from qboost_jax.boosts.msvv import msvv
from qboost_jax.boosts.signal import Signal
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.evaluation.equilibrium import deviations
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day, settle
from qboost_jax.market.traffic import Advertisers, Day, Tick

MONEY = {"value_units": "money", "quality_dynamics": "static", "xi": 0.0}
NO_BOOST = qb.baseline("no_boost")


def day_of(ticks, budgets, cpas):
    names = tuple(map(str, range(len(budgets))))
    who = Advertisers(names, np.array(budgets, float), np.array(cpas, float), np.zeros(len(names)))
    counts = np.array([len(tick.p_values) for tick in ticks])
    return pack(Day("0", who, counts, np.ones(len(names)), 1.0, lambda: iter(ticks)))


def second_price(rates, multipliers, budgets, cpas):
    """`rates` is by advertiser, and each bids its multiplier times those."""
    rates = np.array(rates, float).T
    day = day_of([Tick(rates, rates * multipliers)], budgets, cpas)
    market = helpers.market(logged(), **MONEY)
    return accounts(market, day, run_day(market, NO_BOOST, day))


def test_one_market_has_two_pacing_equilibria_far_apart():
    """Kroer, "Economics, AI, and Optimization", lecture note 10 (2022)."""
    rates = np.array([[100, 1, 99, 100], [1, 100, 99, 0], [0, 0, 0, 100]]) / 100
    budgets, cpas = np.array([1, 1, 100]), [100] * 3
    # Our ties go to the earlier bidder, so the order is reversed to give them to the later.
    high = second_price(rates[::-1], [100, 1, 100], budgets[::-1], cpas)
    low = second_price(rates, [1, 100, 100], budgets, cpas)
    assert (high.revenue, low.revenue) == pytest.approx((102, 3))
    assert high.spend[::-1] == pytest.approx(budgets)
    assert low.spend[0] == pytest.approx(budgets[0])  # Whoever is paced spends it all.


def test_better_predictions_can_lower_revenue():
    """Badanidiyuru, "Model Monotonicity in Autobidding Auctions" (2026)."""
    exact = np.array([[0.20, 0.05, 0.01, 0.01], [0.08, 0.30, 0.03, 0.70], [0, 0, 0, 0]])
    coarse = exact.reshape(3, 2, 2).mean(axis=2).repeat(2, axis=1)
    limits = [1e3] * 3, [10, 1, 1]  # The third advertiser only keeps the last test's shapes.
    before = second_price(coarse, [36.5, 6.579, 0], *limits)
    after = second_price(exact, [14.71, 25, 0], *limits)
    assert (before.revenue, after.revenue) == pytest.approx((3.23, 3.03), abs=0.005)
    for totals in (before, after):  # Both are at their target CPAs.
        assert totals.spend == pytest.approx(totals.value, rel=1e-3)


def eisenberg_gale(values, budgets):
    """The dual of that program with leftover money: min Σ_j max_i β_i v_ij − Σ_i B_i log β_i."""
    logs = np.zeros(len(budgets))
    for tau in values.mean() * np.geomspace(0.1, 1e-3, 5):

        def dual(logs, tau=tau):
            bids = np.exp(logs) * values
            spend = (special.softmax(bids / tau, axis=1) * bids).sum(axis=0)
            return tau * special.logsumexp(
                bids / tau, axis=1
            ).sum() - budgets @ logs, spend - budgets

        logs = optimize.minimize(dual, logs, jac=True, bounds=[(-9, 0)] * len(logs)).x
    return np.exp(logs)


@pytest.mark.parametrize("start", [0.0, -1.5])
def test_first_price_pacing_finds_the_eisenberg_gale_multipliers_from_any_start(start):
    """Conitzer et al., "Pacing Equilibrium in First-Price Auction Markets": they are unique."""
    day, bidders = helpers.day(), best_response(48, start)
    market = helpers.market(bidders, auction=qb.Auction("first_price"), budget_factor=0.3, **MONEY)
    values, packed = day.p_values * day.advertisers.cpas, pack(day)
    expected = eisenberg_gale(values, market.budgets_of(day))
    for _ in range(30):  # Past the point at which `settle` is content.
        market, _ = settle(market, NO_BOOST, packed)
    error = np.abs(np.exp(market.bidder.params.level) / expected - 1)
    assert (expected < 0.9).sum() > 24
    # One who can win nothing at its value keeps trying above that, where the program stops.
    winners = np.unique((expected * values).argmax(axis=1))
    assert len(winners) > 44
    assert error[winners].max() < 0.02  # The bidders take a budget within 1% as spent.


def test_msvv_gets_one_minus_one_over_e_where_greedy_gets_a_half():
    """Mehta, Saberi, Vazirani and Vazirani (2007): after each phase, one more advertiser leaves."""
    count, budget = 20, 60
    phases = [np.where(np.arange(count) < count - gone, 1.0, np.nan) for gone in range(count)]
    ticks = [Tick(phase[None]) for phase in phases for _ in range(budget)]
    day = day_of(ticks, [budget] * count, [1] * count)
    market = helpers.market(auction=qb.Auction("first_price"), **MONEY)
    pure = TariffKnobs(strength=100.0, knee=0.0, firm_free=1.0, eased_free=1.0, blend=0.0)
    ratios = [
        accounts(market, day, run_day(market, method, day)).welfare / (count * budget)
        for method in (msvv(np.float32([0, 1]), pure), NO_BOOST)
    ]
    assert ratios[1] == pytest.approx(0.5)
    assert 1 - 1 / np.e < ratios[0] < 1 - 1 / np.e + 0.5 / count


def test_a_smaller_budget_can_win_more():
    """Alimohammadi, Mehta and Perlroth, "Incentive Compatibility in the Auto-bidding World"."""
    rates = np.array([[2.1, 40, 30, 20], [1, 20, 25, 100]]) / 100
    honest = second_price(rates, [70, 91], [20, 49], [100, 100])
    modest = second_price(rates, [100, 1000 / 46], [10, 49], [100, 100])
    assert (honest.value[0], honest.spend[0]) == pytest.approx((42.1, 19.11))
    assert (modest.value[0], modest.spend[0]) == pytest.approx((72.1, 10))


def under_a_signal(knobs, values, signals, bids):
    """Shares of the optimum, as welfare and revenue; NaN where an ROI limit is broken.

    All are `[markets, impressions, advertisers]`.
    """
    flat = [np.reshape(x, (-1, values.shape[2])) for x in (signals, bids)]
    winner, price = qb.run_offer(flat[1], 0 * flat[1], knobs.offer(flat[0]))
    won = (np.array(winner) == np.arange(values.shape[2])).reshape(values.shape)
    value, spend = ((won * x).sum(axis=1) for x in (values, np.reshape(price, (len(won), -1, 1))))
    best = np.where(
        (spend <= value * (1 + 1e-6)).all(axis=1), values.max(axis=2).sum(axis=1), np.nan
    )
    return value.sum(axis=1) / best, spend.sum(axis=1) / best


@pytest.mark.parametrize("gamma", [0.3, 0.5, 0.7])
def test_reserves_and_boosts_from_a_signal_keep_their_bounds(gamma):
    """Balseiro, Deng, Mao, Mirrokni and Zuo (2021), for bids of at least the value."""
    rng, shape = np.random.default_rng(0), (20_000, 2, 2)
    values = rng.lognormal(0, 2, shape)
    signals = values * rng.choice([gamma, 0.999], shape)
    market = values, signals, values * rng.choice([1, 1, 1e6], shape)
    rules = (
        Signal(),
        Signal(1),
        Signal(0, 1 / (1 - gamma)),
        Signal(1, 1),
        Signal(1, 1 / (1 - gamma)),
    )
    plain, reserves, boosts, both, larger = (
        np.nanmin(under_a_signal(knobs, *market), axis=1) + 1e-6 for knobs in rules
    )
    assert plain[0] < 1 / (2 - gamma) <= min(reserves[0], boosts[0], larger[0])
    assert larger[0] < (1 + gamma) / 2 <= both[0]
    assert plain[1] < gamma <= min(reserves[1], both[1])

    # The first advertiser spends what the reserve leaves it on an impression that it hardly values.
    values = np.array([[[1, 0], [1e-9, 1 - gamma]]])
    welfare, _ = under_a_signal(Signal(reserve=1), values, gamma * values, values * [1e10, 1])
    assert welfare == pytest.approx(1 / (2 - gamma))


def test_their_rule_is_fitted_like_ours():
    study = qb.Study(helpers.market(value_noise=0.1, **MONEY), helpers.days(range(2)), trials=14)
    fit = study.fit("signal", 0.95)
    assert fit.welfare > 1.02 and fit.revenue > 0.95 and fit.knobs.reserve > 0
    assert study.tunable("signal_robust").robust


def test_deviations_show_who_is_not_at_an_equilibrium():
    market = helpers.market(best_response(48, -0.7), budget_factor=100, **MONEY)
    day, factors, few = pack(helpers.day()), (0.9, 1.1, 2.0), range(0, 48, 6)
    early = deviations(market, NO_BOOST, day, "value", factors, few)
    settled = deviations(settle(market, NO_BOOST, day)[0], NO_BOOST, day, "value", factors, few)
    assert early.share > 1
    assert 0 <= settled.share < 0.02
    # Truthful bids are dominant in a second-price auction, for bidders who want profit.
    truthful = market.replace(bidder=best_response(48))
    assert deviations(truthful, NO_BOOST, day, "profit", factors, few).share < 1e-5
