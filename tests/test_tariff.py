"""The robust rule's prices, and what its network reads."""

import dataclasses

import exported
import helpers
import jax
import numpy as np
import pytest
from helpers import SEEDS
from hypothesis import given

import qboost_jax as qb
from qboost_jax.boosts.tariff import FULL_PRICE, TariffKnobs
from qboost_jax.learning.family import WORLD
from qboost_jax.learning.retuning import declaring
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day

ONES = np.ones(3)


def with_knobs(policy, **knobs):
    own = jax.tree.map(np.float32, TariffKnobs(**knobs))
    return dataclasses.replace(policy, params=policy.params._replace(knobs=own))


@pytest.fixture(scope="module")
def policy():
    return with_knobs(qb.shipped_policy(), price=0.8, reserve=0.5, blend=0.2)


def after_a_tick(policy, budgets, won, paid):
    """Of 100 impressions, in each of which all three advertisers were worth 1."""
    state = policy.start_day(budgets, ONES, 100, ONES, ONES)
    return policy.next_tick(state, qb.News(budgets - paid, won, 1, 100, ONES, ONES))


@pytest.mark.parametrize(("paid", "firmness"), [(1.0, 0.0), (0.93, 0.5), (0.7, 1.0)])
def test_the_rule_is_firm_only_while_the_market_pays_less_than_it_is_asked(policy, paid, firmness):
    won = 30 * ONES
    state = after_a_tick(policy, 1e4 * ONES, won, paid * 0.8 * won)
    offer = jax.tree.map(np.array, policy.offer(state, 2 * ONES, ONES))
    assert np.all(state.method.tariff.standing > 0.999)
    mu, price = np.array(state.method.multipliers), 0.8 + firmness * (FULL_PRICE - 0.8)
    whole = 32 * (2 * mu ** (1 - 0.1 * (1 + firmness)) + 1)
    free = 0.9 + firmness * (0.05 - 0.9)
    expected = qb.RampOffer(
        boosts=free * whole,
        reserves=2 * 0.5 * firmness * 0.8,
        bonuses=(1 - free) * whole,
        knees=2 * 0.95 * price * (1 - firmness * (1 - mu) / 2),
        soft_floors=2 * price,
    )
    for name, got, wanted in zip(offer._fields, offer, expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=2e-3, atol=1e-3, err_msg=name)


def test_an_advertiser_whose_money_would_not_last_is_charged_what_it_can_afford(policy):
    """The first wins as much as its budget in one tick of 48. The last cannot pay for one win."""
    budgets, won = np.array([40, 1e4, 0.2]), np.array([40.0, 40, 0])
    state = after_a_tick(policy, budgets, won, np.array([1, 79, 0]))
    mu, prices = state.method.multipliers, policy.offer(state, ONES, ONES).soft_floors
    assert mu[0] < 0.05 and mu[1] > 0.9
    assert prices[0] == pytest.approx(0.8 * 39 / (47 * 40), abs=0.002)
    assert prices[1] == pytest.approx(0.8) and prices[2] == pytest.approx(0.2 / (2 * 0.8))


@pytest.mark.parametrize(("relief", "price"), [(0, 0.8), (0.5, 0.2), (1, 0.1)])
def test_less_relief_asks_more_of_a_budget_that_buys_few_wins(policy, relief, price):
    own, won = with_knobs(policy, price=0.8, relief=relief), np.array([40.0, 40, 0])
    state = after_a_tick(own, np.array([1e4, 1e4, 0.16]), won, won)
    assert own.offer(state, ONES, ONES).soft_floors[2] == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize("eased_blend", [0, 1])
def test_an_eased_rule_keeps_its_share_of_the_blend(policy, eased_blend):
    own = with_knobs(policy, blend=0.6, eased_blend=eased_blend)
    state = after_a_tick(own, np.array([1500, 1e4, 1e4]), 30 * ONES, 30 * ONES).method
    assert state.multipliers[0] < 0.9
    np.testing.assert_allclose(
        state.tariff.counted, state.multipliers ** (1 - 0.6 * eased_blend), rtol=1e-5
    )


def test_a_tiny_budget_that_is_listed_everywhere_survives_the_first_tick(policy):
    state = policy.start_day([1, 1e4, 1e4], ONES, 100, ONES, ONES)
    prices = policy.table(state)["soft_floors_v"]
    assert 100 * prices[0] < 0.51 and prices[1] > 1


def test_one_that_floors_would_ruin_at_no_price_counts_less_of_its_quality(policy):
    budgets, won = np.array([40, 1e4, 1e4]), 40 * ONES
    for overpaid, standing in ((0, 1), (5, 0)):
        state = policy.start_day(budgets, ONES, 100, ONES, ONES)
        paid = won * policy.table(state)["soft_floors_v"].to_numpy() + overpaid
        table = policy.table(
            policy.next_tick(state, qb.News(budgets - paid, won, 1, 100, ONES, ONES))
        )
        assert table["bonuses_q"][0] / table["bonuses_q"][1] == pytest.approx(standing, abs=0.05)


@given(SEEDS)
def test_within_a_tick_each_field_is_linear_in_value_and_quality(policy, seed):
    rng = np.random.default_rng(seed)
    budgets, won, paid = np.array([[300], [40], [30]]) * rng.random((3, 3))
    state = after_a_tick(policy, budgets + paid, won, paid)
    of_value, of_quality = (np.array(policy.offer(state, x * ONES, ONES - x)) for x in (1, 0))
    values, quality = rng.random((2, 3))
    expected = of_value * values + of_quality * quality
    np.testing.assert_allclose(policy.offer(state, values, quality), expected, 1e-5, 1e-6)


@pytest.mark.parametrize("units", ["money", "conversions"])
def test_offers_stay_finite_with_empty_unlimited_and_absent_advertisers(units):
    policy = qb.shipped_policy([0, 9, 0])
    policy = dataclasses.replace(policy, settings={**policy.settings, "value_units": units})
    budgets, cpas, values = np.array([[0, np.inf, 5], [0, 80, 90], [0, 0.1, 0.0]])
    state = policy.start_day(budgets, cpas, 0, 0 * values, 0 * values)
    for quality in (values, -values, 0 * values, values):  # The last is past the day's end.
        assert np.isfinite(np.array(policy.offer(state, values, quality))).all()
        state = policy.next_tick(state, qb.News(budgets, values, 0, 9, values, quality))
    assert policy.offer(state, values, values).bonuses[1] > 0


def test_it_is_served_and_exported_with_its_whole_rule(policy, tmp_path):
    values, _, offer = exported.checked_offer(policy, tmp_path)
    assert offer.bonuses.any() and (offer.soft_floors <= FULL_PRICE * values + 1e-6).all()


def played(day, market=None):
    market = market or helpers.market(qb.make_bidders("paced", day), **WORLD)
    run = run_day(market, qb.shipped_policy(day.counts).method, packed := pack(day))
    return accounts(market, packed, run)


def test_another_currency_changes_nothing_but_the_amounts():
    day = helpers.day()
    who = day.advertisers._replace(
        budgets=1024 * day.advertisers.budgets, cpas=1024 * day.advertisers.cpas
    )
    usual, scaled = played(day), played(dataclasses.replace(day, advertisers=who))
    np.testing.assert_allclose(scaled.conversions, usual.conversions, rtol=1e-4)
    np.testing.assert_allclose(scaled.spend, 1024 * usual.spend, rtol=1e-4)


def test_an_overstated_budget_misleads_the_rule_only_until_the_pause_is_seen():
    """`cpa` bidders do not read their budgets, so only the platform can be misled."""
    day, market = helpers.day(), helpers.market(**WORLD)
    truth, lie = (np.array([[1.0], [x]]) * np.ones(48) for x in (1, 4))
    honest, unseen, seen = (
        played(day, declaring(market, factors, np.full(48, known)))
        for factors, known in ((truth, False), (lie, False), (lie, True))
    )
    assert seen.welfare == pytest.approx(honest.welfare, rel=2e-3)
    assert unseen.welfare < 0.99 * honest.welfare


def test_the_platform_knows_only_of_pauses_that_happened(brief_retuning):
    day = helpers.day()
    budgets = np.where(np.arange(48) < 40, day.advertisers.budgets, 1e4)
    day = dataclasses.replace(day, advertisers=day.advertisers._replace(budgets=budgets))
    asked = (helpers.market(**WORLD), qb.baseline("no_boost"), [day], "conversions")
    seen = qb.retune(*asked).seen_pausing
    assert seen[:40].any() and not seen[40:].any()
    assert not qb.retune(*asked, pause_memory=False).seen_pausing.any()
    assert not qb.retune(*asked, max_declared_budget=1).seen_pausing.any()


def test_the_quick_loop_plays_it_as_the_plain_one_does(policy):
    day = pack(helpers.day())
    market = helpers.market(qb.make_bidders("paced", day.day), **WORLD)
    assert policy.method.is_light
    runs = (run_day(market, policy.method, day, keep_sales) for keep_sales in (False, True))
    quick, plain = (accounts(market, day, run) for run in runs)
    assert (quick.welfare, quick.revenue) == pytest.approx((plain.welfare, plain.revenue), rel=1e-3)
