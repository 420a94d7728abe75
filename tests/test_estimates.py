"""What the platform gets wrong, and that only the platform does."""

import dataclasses

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qboost_jax as qb
from qboost_jax.market.blocks import Layout, pack
from qboost_jax.market.day import run_day

MONEY = {"value_units": "money", "quality_dynamics": "static"}


def _init(params, context):
    return {"values": jnp.zeros((48, 48, 256)), "told": jnp.zeros((48, 3, 48))}


def _observe(params, seen, context, cleared):
    lots = cleared.lots
    columns = lots.index * lots.values.shape[1] + jnp.arange(lots.values.shape[1])
    told = jnp.stack(
        jnp.broadcast_arrays(context.impressions, context.mean_values, context.value_won)
    )
    return {
        "values": seen["values"].at[lots.tick, :, columns].set(lots.values.T),
        "told": seen["told"].at[lots.tick].set(told),
    }


SPY = qb.BoostMethod(_init, lambda params, state, context, lots: qb.Offer(0.0), observe=_observe)


def watched(layout=helpers.LAYOUT, **errors):
    state = run_day(helpers.market(**MONEY, **errors), SPY, pack(helpers.day(), layout)).state
    return np.array(state.method["values"]), np.array(state.method["told"]), state.history


def test_noise_is_log_normal_with_mean_one_and_changes_nothing_but_what_methods_see():
    (true, _, plain), (seen, _, noisy) = watched(), watched(value_noise=0.3)
    errors = seen[true > 0] / true[true > 0]
    assert (errors.mean(), np.log(errors).std()) == pytest.approx((1, 0.3), abs=0.005)
    np.testing.assert_array_equal(noisy.spend, plain.spend)
    np.testing.assert_array_equal(noisy.expected_conversions, plain.expected_conversions)
    np.testing.assert_allclose(watched(Layout(128), value_noise=0.3)[0], seen, rtol=1e-6)
    assert not np.allclose(watched(value_noise=0.3, seed=1)[0], seen)


def test_bias_lasts_the_day_and_reaches_everything_that_a_method_is_told():
    (true, true_told, _), (seen, told, _) = watched(), watched(value_bias=0.2)
    bias = seen.sum(axis=(0, 2)) / true.sum(axis=(0, 2))
    assert np.log(bias).std() == pytest.approx(0.2, abs=0.06)
    np.testing.assert_allclose(seen, true * bias[:, None], rtol=1e-4)
    np.testing.assert_allclose(told[:, 1:], true_told[:, 1:] * bias, rtol=1e-4)


def test_a_stale_forecast_is_the_last_tick():
    (_, exact, _), (_, stale, _) = watched(), watched(forecast="last_tick")
    np.testing.assert_array_equal(stale[1:, :2], exact[:-1, :2])
    np.testing.assert_array_equal(stale[:, 2], exact[:, 2])
    day = helpers.day()
    np.testing.assert_allclose(stale[0, 1], day.advertisers.cpas * day.mean_p_values.mean(), 1e-5)


def test_a_budget_factor_is_a_day_with_other_budgets():
    day, methods = helpers.day(), {"no_boost": qb.baseline("no_boost")}
    poorer = day.advertisers._replace(budgets=0.5 * day.advertisers.budgets)
    scaled, other, usual = (
        qb.summarise(qb.evaluate(methods, helpers.market(**MONEY, budget_factor=factor), [played]))
        for factor, played in (
            (0.5, day),
            (1, dataclasses.replace(day, advertisers=poorer)),
            (1, day),
        )
    )
    assert scaled == other
    assert scaled["no_boost"]["optimum"] < 0.95 * usual["no_boost"]["optimum"]


def test_a_ramp_that_would_punish_a_higher_bid_is_refused():
    method = SPY.replace(step=lambda *_: qb.RampOffer(0.0, bonuses=-1.0, knees=1.0))
    with pytest.raises(qb.InputError, match="negative ramp"):
        qb.evaluate({"mine": method}, helpers.market(), [helpers.day()])


@pytest.mark.parametrize("period", ["1", "2"])
def test_a_logs_first_tick_is_told_nothing_of_the_later_ones(period):
    row = np.arange(2 * 4 * 10 * 3)
    rows = pd.DataFrame(
        {
            "deliveryPeriodIndex": 1 + row // 120, "timeStepIndex": row // 30 % 4,
            "pvIndex": row // 3, "advertiserNumber": row % 3, "budget": 9, "CPAConstraint": 5,
            "pValue": np.random.default_rng(0).uniform(0, 0.1, len(row)), "quality": 0.1,
        }
    )  # fmt: skip
    keeps_the_first = SPY.replace(
        init=lambda params, context: context,
        begin_tick=lambda params, first, now: jax.lax.cond(now.tick, lambda: first, lambda: now),
        observe=qb.baseline("no_boost").observe,
    )

    def told(log):
        day = pack(qb.read_log(log, layout="dense").days[period])
        market = helpers.market(**MONEY, forecast="last_tick")
        return run_day(market, keeps_the_first, day).state.method

    later = (rows.deliveryPeriodIndex == int(period)) & (rows.timeStepIndex > 0)
    richer = rows.assign(pValue=rows.pValue * np.where(later, 5, 1))
    jax.tree.map(np.testing.assert_array_equal, told(richer), told(rows))
    known = rows.pValue[: 30 if period == "1" else 120]
    np.testing.assert_allclose(told(rows).mean_values, 5 * known.mean(), rtol=1e-5)
