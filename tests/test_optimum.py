import numpy as np
import pytest
import references
from hypothesis import given
from hypothesis import strategies as st

import qboost_jax as qb


@pytest.mark.core
@pytest.mark.parametrize("weights", [(1.0,), (1.0, 0.8, 0.6)])
@given(st.integers(0, 2**31), st.sampled_from([1, 2, 6]), st.integers(1, 40), st.booleans())
def test_bounds_enclose_highs_and_are_tight(weights, seed, advertisers, impressions, ties):
    rng = np.random.default_rng(seed)
    values, quality = rng.random((2, impressions, advertisers))
    if ties:
        values, quality = values.round(), 0 * quality
    budgets = rng.choice([0, 0.2, 0.6, 1, np.inf], advertisers) * impressions / advertisers
    exact = references.highs_optimum(values, 0.3 * quality, budgets, weights)
    found = qb.optimal_welfare(values, 0.3 * quality, budgets, qb.Auction("gsp", weights))
    assert found.lower - 1e-9 <= exact <= found.upper + 1e-9
    assert found.upper - found.lower <= 1e-3 * exact + 1e-9


def test_a_full_day_in_money_units_is_bounded_within_a_thousandth():
    day = qb.auctionnet_day(501)
    values = (day.p_values * day.advertisers.cpas).astype(np.float32)
    quality = np.random.default_rng(0).random(values.shape, np.float32) * values.mean()
    budgets = day.advertisers.budgets
    lower, upper, mu = qb.optimal_welfare(values, quality, budgets)
    assert 0 <= upper - lower < 1e-3 * upper
    assert ((mu >= 0) & (mu <= 1)).all()
    assert (mu < 0.99).sum() > 10
    assert upper == pytest.approx(
        (mu * values + quality).max(axis=1).sum() + (1 - mu) @ budgets, rel=1e-5
    )


@pytest.mark.parametrize(
    ("values", "budgets", "message"),
    [
        ([[1, np.nan]], [1, 1], "finite"),
        ([[1, 1]], [1], "advertisers"),
        ([[1, 1]], [1, -1], "negative"),
    ],
)
def test_bad_markets_are_refused(values, budgets, message):
    with pytest.raises(qb.InputError, match=message):
        qb.optimal_welfare(values, [[0, 0]], budgets)
