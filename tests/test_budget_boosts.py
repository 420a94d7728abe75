"""`qboost_budget`, reserves and revenue floors, and what no boost may read."""

import dataclasses

import exported
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.auction.formats import SECOND_PRICE
from qboost_jax.bidders.cpa import logged
from qboost_jax.boosts.dual import dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.learning.teacher import balance
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import chunks_sold, run_day
from qboost_jax.market.traffic import Tick
from qboost_jax.theory.check import is_competitive

TICK = 20
KNOBS = Knobs(0.1, 0.6, 0.3)


@pytest.fixture(scope="module")
def study():
    market = helpers.market(value_units="money", quality_dynamics="static")
    made = qb.Study(market, helpers.days(range(60)), fit_days=4)
    made.train_fully("qboost_budget")
    return made


@pytest.fixture(scope="module")
def policies(study):
    fresh = dataclasses.replace(study)
    plain = fresh.adopt("qboost", fresh.begin("qboost").state.params)
    rough = jax.tree.map(lambda w: 100 * w, plain.params.weights)  # Far from flat.
    budget = study.policies["qboost_budget"]
    return {
        "qboost": dataclasses.replace(
            plain, params=plain.params._replace(weights=rough, knobs=KNOBS)
        ),
        "qboost_budget": dataclasses.replace(budget, params=budget.params._replace(knobs=KNOBS)),
    }


def spied(method):
    """The same method, keeping the sums of its boosts and reserves by tick and advertiser."""

    def init(params, context):
        return method.init(params, context), jnp.zeros((48, 2, 48))

    def observe(params, state, context, cleared):
        offer = method.step(params, state[0], context, cleared.lots)
        sums = jnp.stack([(x * cleared.lots.present).sum(axis=1) for x in offer])
        return method.observe(params, state[0], context, cleared), state[1].at[context.tick].add(
            sums
        )

    return method.replace(
        init=init,
        step=lambda params, state, context, lots: method.step(params, state[0], context, lots),
        begin_tick=lambda params, state, context: (
            method.begin_tick(params, state[0], context),
            state[1],
        ),
        observe=observe,
        end_tick=lambda params, state, context: (
            method.end_tick(params, state[0], context),
            state[1],
        ),
    )


def test_the_teacher_finds_the_lp_multipliers():
    day = helpers.day()
    values, budgets = day.p_values * day.advertisers.cpas, day.advertisers.budgets
    quality = values.mean() * np.random.default_rng(0).uniform(0.5, 1, values.shape)
    exact = qb.optimal_welfare(values, quality, budgets).multipliers
    taught = balance(
        *map(jnp.asarray, (values.T, quality.T, budgets)), jnp.full(48, 0.9), SECOND_PRICE
    )
    assert exact.min() < 0.7
    assert np.abs(taught - exact).max() < 0.03


@pytest.mark.slow
def test_it_beats_dual_and_holds_a_revenue_floor(study):
    names = ("qboost_budget", "dual", "uniform_tuned", "no_boost")
    chosen = {name: study.method(name, 0.95) for name in names}
    rows = qb.summarise(qb.evaluate(chosen, study.market, helpers.days(range(501, 509))), 0.95)
    assert sorted(names, key=lambda name: -rows[name]["welfare"]) == list(names)
    assert rows["qboost_budget"]["gain_over"]["no_boost"]["mean"] > 0.06
    assert all(row["floor_held"] and row["overspend"] == 0 for row in rows.values())


def test_reserves_can_be_ruled_out(study):
    assert study.fit("dual", 0.95).knobs.reserve > 0.5
    assert dataclasses.replace(study, max_reserve=0).fit("dual", 0.95).knobs.reserve == 0


@pytest.mark.slow
def test_a_higher_floor_costs_welfare_and_an_impossible_one_is_not_claimed(study):
    paced = dataclasses.replace(
        study, market=helpers.market(qb.make_bidders("pid", helpers.day(0)), value_units="money")
    )
    low, high, impossible = (paced.fit("dual", floor) for floor in (0.5, 0.98, 1.5))
    assert low.welfare > high.welfare > 1
    assert 0.5 <= low.revenue < 0.98 <= high.revenue <= impossible.revenue + 0.01 < 1.5


@pytest.mark.parametrize(
    "name", ["qboost_budget", "qboost", "dual", "uniform_c", "myerson", "bsp_am"]
)
def test_no_offer_depends_on_a_current_bid_or_a_later_tick(name, study, policies):
    methods = {key: policy.method for key, policy in policies.items()} | {
        "dual": dual(study.descent, KNOBS)
    }
    method = spied(methods.get(name) or qb.baseline(name))
    market, base = helpers.market(logged(), value_units="money"), helpers.with_bids(helpers.day())
    ticks, rng = list(base.ticks()), np.random.default_rng(1)

    def offers(changed):
        run = run_day(market, method, pack(helpers.with_ticks(base, changed), helpers.LAYOUT))
        return np.array(run.state.method[1])

    rebid = Tick(ticks[TICK].p_values, ticks[TICK].bids * rng.uniform(0, 3, ticks[TICK].bids.shape))
    later = [Tick(3 * tick.p_values[::2], tick.bids[::2]) for tick in ticks[TICK + 1 :]]
    original = offers(ticks)
    for changed in ([*ticks[:TICK], rebid, *ticks[TICK + 1 :]], [*ticks[: TICK + 1], *later]):
        got = offers(changed)
        np.testing.assert_array_equal(got[: TICK + 1], original[: TICK + 1])
        assert (got[TICK + 1 :] != original[TICK + 1 :]).any()
    assert original[TICK, 0].any()


def test_with_reserves_nobody_pays_above_a_bid_or_a_budget(policies):
    day, market = (
        pack(helpers.with_bids(helpers.day())),
        helpers.market(logged(), value_units="money"),
    )
    policy = policies["qboost_budget"]
    costly = dataclasses.replace(policy, params=policy.params._replace(knobs=Knobs(0.1, 1.5, 1.0)))
    spend = np.zeros(48)
    for chunk, (sales,) in chunks_sold(day, run_day(market, costly.method, day, keep_sales=True)):
        (sold,) = np.nonzero(sales.winner[0] >= 0)
        winner, price = sales.winner[0, sold], sales.price[0, sold]
        assert (price <= chunk.panels[0].bids[winner, sold]).all()
        np.add.at(spend, winner, price)
    assert (spend <= day.day.advertisers.budgets).all()
    assert (spend > 0.95 * day.day.advertisers.budgets).sum() > 5


def served_day(policy, market, day, history):
    """Yields each tick's serving state and requests, as a platform would make them."""
    who, state = day.day.advertisers, None
    chunks = [
        jax.tree.map(lambda x, k=k: x[k], b.chunks)
        for b in jax.device_get(list(day.blocks))
        for k in np.flatnonzero(b.chunks.chunks)
    ]
    unit, worth_of = 0.01 * (who.cpas * day.day.mean_p_values).mean(), helpers.goods
    for tick, count in enumerate(day.day.counts):
        parts = [
            worth_of(market, day.terms, c, history.scores[tick]) for c in chunks if c.tick == tick
        ]
        values, quality = (
            np.hstack([getattr(p, k) for p in parts]).T[:count] for k in ("values", "quality")
        )
        traffic = (count, values.mean(axis=0), unit * (history.scores[tick] + 25))
        won = who.cpas * history.expected_conversions[:tick].sum(axis=0)
        news = qb.News(
            who.budgets - history.spend[:tick].sum(axis=0), won, history.gamma[tick], *traffic
        )
        state = (
            policy.next_tick(state, news)
            if tick
            else policy.start_day(who.budgets, who.cpas, *traffic)
        )
        yield state, values, quality


@pytest.mark.parametrize("name", ["qboost", "qboost_budget"])
def test_a_stored_policy_serves_the_simulators_competitive_boosts(name, policies, study, tmp_path):
    qb.save_policy(policies[name], tmp_path / "policy")
    policy, day = qb.load_policy(tmp_path), pack(helpers.day())
    run = run_day(study.market, spied(policies[name].method), day).state
    for tick, (state, values, quality) in enumerate(
        served_day(policy, study.market, day, jax.device_get(run.history))
    ):
        if tick in (0, 30, 47):
            offer = np.array(policy.offer(state, values, quality))
            np.testing.assert_allclose(offer.sum(axis=1), run.method[1][tick], rtol=2e-3, atol=1e-4)
            np.testing.assert_allclose(
                policy.offer(state, values[0], quality[0]), offer[:, 0], atol=1e-5
            )
            mu = state.method.plan.multipliers if name == "qboost_budget" else 1
            assert is_competitive(offer[0], mu * values + quality, KNOBS.strength * state.context.c)
    with pytest.raises(qb.InputError, match=r"\[48\]"):
        policy.offer(state, [1.0], [1.0])


@pytest.mark.parametrize("units", ["money", "conversions"])
def test_offers_stay_finite_with_empty_unlimited_and_absent_advertisers(units, policies):
    budgets, cpas, values = np.array([[0, np.inf, 5], [0, 80, 90], [0, 0.1, 0.0]])
    for policy in policies.values():
        policy = dataclasses.replace(policy, settings={**policy.settings, "value_units": units})
        state = policy.start_day(budgets, cpas, 0, 0 * values, 0 * values)
        state = policy.next_tick(state, qb.News(budgets, 0 * values, 0, 9, values, values))
        offer = np.array(policy.offer(state, values, values))
        assert np.isfinite(offer).all() and offer[0, 1] > 0


@pytest.mark.parametrize("name", ["qboost", "qboost_budget"])
def test_the_export_gives_the_same_offers_without_this_package(name, policies, tmp_path):
    _, _, offer = exported.checked_offer(policies[name], tmp_path)
    assert np.any(offer, axis=(1, 2)).all()
