import dataclasses
import json

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from scipy import stats

import qboost_jax as qb
from qboost_jax.bidders.cpa import logged
from qboost_jax.bidders.pid import pid
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.uniform import uniform_tuned
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, pack, stream
from qboost_jax.market.day import chunks_sold, run_day
from qboost_jax.market.traffic import Tick
from qboost_jax.support import draws
from qboost_jax.support.threads import ahead

pytestmark = pytest.mark.core


def test_generated_days_are_auctionnets(shared):
    for expected in json.loads((shared / "days.json").read_text()):
        day = qb.auctionnet_day(expected["day"], expected["impressions"])
        p_values = day.p_values
        assert day.counts.tolist() == expected["counts"]
        assert p_values[0].tolist() == expected["first_row"]
        assert p_values[-1].tolist() == expected["last_row"]
        assert p_values.sum() == pytest.approx(expected["sum"], rel=1e-12)
        assert p_values.max(axis=1).sum() == pytest.approx(expected["sum_of_row_maxima"], rel=1e-12)


def test_budgets_scale_and_the_mean_value_is_known_in_advance():
    day = qb.auctionnet_day(3, 50_000)
    assert day.advertisers.budgets[:2] == pytest.approx([290, 435])
    np.testing.assert_allclose(day.mean_p_values, day.p_values.mean(axis=0), rtol=0.02)


def test_draws_are_normal_and_independent():
    rows, columns = jnp.arange(48)[:, None], jnp.arange(20_000)
    first, second = (np.array(draws.normal(draws.fold(seed, columns, rows))) for seed in (0, 1))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(first) - np.eye(48)).max() < 0.035
    for a, b in ((first, second), (first[:, 1:], first[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.005


@pytest.mark.parametrize("rule", ["hard", "tick"])
@pytest.mark.parametrize("auction", [qb.Auction(), qb.Auction("vcg", (1, 0.8, 0.6))], ids=str)
def test_a_day_matches_a_plain_simulation(rule, auction):
    """With absent advertisers, missing bids, an empty tick, reserves and budgets that run out."""
    rng, base = np.random.default_rng(0), helpers.with_bids(helpers.day())
    ticks = []
    for number, tick in enumerate(base.ticks()):
        p_values, bids = (np.where(rng.random(x.shape) < 0.1, np.nan, x) for x in tick[:2])
        rows = 0 if number == 5 else len(bids)
        ticks.append(
            Tick(
                *(
                    x[:rows].astype(np.float32)
                    for x in (p_values, bids, 0.02 * rng.random(bids.shape))
                )
            )
        )
    day = pack(helpers.with_ticks(base, ticks))
    market = helpers.market(logged(), xi=2, value_units="money", budget_rule=rule, auction=auction)
    run = run_day(market, uniform_tuned(Knobs(0.25, 0.6, 0.0)), day)

    who = base.advertisers
    remaining, still_in, value, won_quality = who.budgets.copy(), np.ones(48, bool), np.zeros(48), 0
    lowest, gammas = np.inf, []
    for tick in ticks:
        gammas.append(0 if np.isinf(lowest) else lowest)
        v, q = np.nan_to_num(tick.p_values) * who.cpas, 2 * tick.quality
        if rule == "tick":
            still_in = remaining >= 0.1 * base.size
        active = ~np.isnan(tick.p_values + tick.bids) & still_in
        limit = remaining if rule == "hard" else np.full(48, np.inf)
        winner, price, _, survived = references.hard_budgets(
            tick.bids, q, 0.25 * (v + q), 0.6 * v, active, limit, auction.pricing, auction.weights
        )
        still_in &= survived
        lowest = (tick.bids[active & (v > 0)] / v[active & (v > 0)]).min(initial=lowest)
        for j, slot in zip(*np.nonzero(winner >= 0), strict=True):
            i, weight = winner[j, slot], auction.weights[slot]
            remaining[i] -= weight * price[j, slot]
            value[i] += weight * v[j, i]
            won_quality += weight * q[j, i]

    totals = accounts(market, day, run)
    assert (~still_in).sum() > 3
    np.testing.assert_allclose(totals.spend, who.budgets - remaining, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(totals.value, value, rtol=1e-5)
    np.testing.assert_allclose(run.state.history.gamma, gammas, rtol=1e-3)
    assert totals.welfare == pytest.approx(
        np.minimum(value, who.budgets).sum() + won_quality, rel=1e-5
    )
    assert totals.overspend == pytest.approx(np.maximum(-remaining, 0).sum(), rel=1e-3)
    assert (totals.overspend > 0) == (rule == "tick")
    assert totals.roi_violations == (who.budgets - remaining > 1.0001 * value).sum()


def test_quality_follows_the_papers_rules():
    market, day = helpers.market(xi=3), pack(helpers.day())
    run = run_day(market, qb.baseline("no_boost"), day, keep_sales=True)
    history = jax.device_get(run.state.history)
    assert (history.scores[0] == 50).all()
    np.testing.assert_array_equal(
        history.scores[1:], np.clip(history.scores + history.score_change, 0, 50)[:-1]
    )
    reports = (history.wins + 4 * history.conversions - history.score_change) / 31
    np.testing.assert_allclose(reports, reports.round(), atol=1e-4)

    unit, matches, chances = 0.01 * day.day.mean_p_values.mean(), [], 0
    for chunk, (sales,) in chunks_sold(day, run):
        scores = history.scores[chunk.tick]
        worth = jax.device_get(helpers.goods(market, day.terms, chunk, scores))
        points = worth.quality / (3 * unit)
        matches.append((points - scores[:, None])[worth.present])
        (sold,) = np.nonzero(sales.winner[0] >= 0)
        chances += ((100 - points[sales.winner[0, sold], sold]) / 1000).sum()
    matches = np.concatenate(matches)
    assert [matches.min(), matches.max(), matches.mean(), matches.std()] == pytest.approx(
        [0, 50, 25, 9.9], abs=0.1
    )
    assert abs(reports.sum() - chances) < 3 * chances**0.5

    static = run_day(helpers.market(quality_dynamics="static"), qb.baseline("no_boost"), day)
    assert (static.state.history.scores == 50).all()


def test_conversions_follow_pvalues_and_differ_by_seed():
    base = helpers.day()
    day = pack(
        helpers.with_ticks(base, [Tick(np.full_like(t.p_values, 0.3)) for t in base.ticks()])
    )
    rich = dataclasses.replace(
        day, terms=day.terms._replace(budgets=np.full(48, np.inf, np.float32))
    )
    first, second = (
        run_day(helpers.market(seed=s), qb.baseline("no_boost"), rich).state.history for s in (0, 1)
    )
    assert first.conversions.sum() / first.wins.sum() == pytest.approx(0.3, abs=0.03)
    assert (first.conversions.sum(axis=1) != second.conversions.sum(axis=1)).any()


def test_streaming_and_chunk_width_do_not_change_a_day():
    market, method = helpers.market(pid()), qb.baseline("uniform_c")
    packs = (pack(helpers.day()), stream(helpers.day()), pack(helpers.day(), Layout(128)))
    whole, *others = (run_day(market, method, day).state.history for day in packs)
    for other in others:
        np.testing.assert_array_equal(other.scores, whole.scores)
        np.testing.assert_allclose(other.spend, whole.spend, rtol=1e-5)


def test_nothing_recompiles_across_days_or_settings():
    traces = []

    def step(params, state, context, lots):
        traces.append(lots.values.shape)
        return qb.Offer(context.c * lots.values)

    method = qb.BoostMethod(lambda params, context: (), step)
    run_day(helpers.market(), method, pack(helpers.day(1)))
    other = helpers.market(eta=0.9, xi=10, seed=3, value_units="money", budget_rule="tick")
    run_day(other, method, pack(helpers.day(2)))
    assert len(traces) == 1


def test_ahead_keeps_order_and_passes_errors_on():
    def items():
        yield from range(3)
        raise qb.InputError("late")

    seen = []
    with pytest.raises(qb.InputError, match="late"):
        seen.extend(ahead(items()))
    assert seen == [0, 1, 2]
