import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references

import qboost_jax as qb
from examples import own_bidder, own_method
from qboost_jax.boosts import bsp_am, dual, myerson
from qboost_jax.boosts.context import before_the_day
from qboost_jax.boosts.sample import Sample


def test_virtual_values_of_a_uniform_distribution():
    np.testing.assert_allclose(
        myerson.ironed_virtual_values(jnp.ones(64)), 2 * (np.arange(64) + 0.5) - 64, atol=0.02
    )


def test_ironing_flattens_the_dip_between_two_modes():
    counts = np.r_[np.full(8, 9.0), np.full(48, 0.01), np.ones(8)]
    virtual, mass = np.array(myerson.ironed_virtual_values(counts)), counts / counts.sum()
    assert (np.diff(virtual) >= -1e-4).all()
    assert np.ptp(virtual[10:50]) < 1e-3
    assert mass @ virtual == pytest.approx(0, abs=0.01)  # The mean virtual value is the lowest r.


def test_bsp_am_scores_multipliers_by_their_true_revenue_and_climbs():
    rng = np.random.default_rng(0)
    values, quality, noise = rng.random((3, 4, 64), np.float32)
    bids, active = values * np.array([[1], [1], [4], [0.3]]) + noise / 9, rng.random((4, 64)) < 0.8
    sample = jax.tree.map(jnp.asarray, Sample(values, quality / 9, bids, active, active))

    def revenue(multipliers):
        boosts = np.array(multipliers)[:, None] * (values + quality / 9)
        columns = zip(bids.T, quality.T / 9, boosts.T, 0 * bids.T, active.T, strict=True)
        return sum(references.one_auction(*column)[0][1] for column in columns)

    grid = jnp.array([0, 0.3, 1, 2.0])
    got = bsp_am.revenue_by_multiplier(sample, jnp.full(4, 0.2), 1, grid)
    np.testing.assert_allclose(got, [revenue([0.2, x, 0.2, 0.2]) for x in grid], rtol=1e-5)
    assert revenue(bsp_am.fit_multipliers(sample, jnp.zeros(4), grid)) > 1.02 * revenue(np.zeros(4))


def test_dual_descent_by_hand():
    context = before_the_day(jnp.full(3, 40.0), jnp.ones(3), 4, True).replace(
        tick=1,
        impressions=10,
        impressions_before=10,
        value_won=jnp.array([20, 5, 41.0]),
        last_value_won=jnp.array([20, 5, 41.0]),
    )
    last = dual.Pacing(jnp.full(3, 0.8), jnp.full(3, 10.0))
    pacing = dual.descend(dual.Descent(jnp.array([0, 1.0]), rate=0.1), last, context)
    np.testing.assert_allclose(pacing.multipliers, [0.7, 0.85, 0], rtol=1e-6)
    np.testing.assert_allclose(pacing.pace, [20 / 3, 35 / 3, 0], rtol=1e-6)


def test_a_value_only_method_ranks_as_if_quality_were_zero_but_still_earns_it():
    def play(name, xi):
        market = helpers.market(xi=xi, value_units="money")
        return qb.evaluate({name: qb.baseline(name)}, market, [helpers.day()])[name][0].accounts

    value_only, no_quality = play("uniform_v", 1), play("uniform", 0)
    np.testing.assert_array_equal(value_only.spend, no_quality.spend)
    assert (
        value_only.welfare
        > 1.1 * value_only.commercial_welfare
        == pytest.approx(1.1 * no_quality.welfare)
    )


def test_a_method_that_gives_nan_is_reported():
    broken = qb.BoostMethod(own_method.init, own_method.step, params=float("nan"))
    with pytest.raises(qb.InputError, match="mine gave a boost or reserve that is NaN"):
        qb.evaluate({"mine": broken}, helpers.market(), [helpers.day()])


def test_the_example_method_beats_ours_that_ignore_budgets():
    rows = own_method.main(helpers.SIZE)
    assert rows["mine"]["welfare"] > rows["no_boost"]["welfare"] > rows["uniform_c"]["welfare"]


def test_the_example_bidder_buys_cheaper_than_pid():
    costs = own_bidder.main(helpers.SIZE)
    assert costs["mine"] < 130 < costs["pid"]
