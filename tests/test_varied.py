"""The family of varied markets."""

import helpers
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.market.varied_traits import KEPT_SEEDS, Traits, traits

DENSE, LISTED = 2, 6  # Seeds.


def rows_of(day):
    """Values in money, and each request's best, in either layout."""
    values = day.p_values * day.advertisers.cpas
    return values, np.nanmax(values, axis=1)


@pytest.mark.core
def test_the_family_spans_the_markets_that_we_know():
    drawn = Traits(*np.transpose([traits(seed) for seed in range(300)]))
    known = {
        "campaigns": (29, 10_000), "candidates": (2, 48), "between": (0.38, 1.28),
        "within": (0.5, 0.71), "demand": (0.6, 2.5), "size_spread": (0.32, 1.55),
    }  # fmt: skip
    for name, (low, high) in known.items():
        assert min(getattr(drawn, name)) < low < high < max(getattr(drawn, name)), name


@pytest.mark.core
def test_the_kept_markets_stay_as_they_are():
    days = [qb.varied_day(2001, 480, seed) for seed in KEPT_SEEDS[:3]]
    assert sum(traits(seed).campaigns for seed in KEPT_SEEDS) == 6198
    assert sum(np.nansum(rows_of(day)[0]) for day in days) == pytest.approx(917.30, rel=1e-4)


@pytest.mark.parametrize("seed", [0, DENSE, LISTED])
def test_a_market_has_the_traits_that_it_drew(seed):
    days, own = qb.VariedDays(range(12), 4000, seed), traits(seed)
    values, best = map(np.concatenate, zip(*map(rows_of, days), strict=True))
    who = days[0].advertisers
    assert best.sum() / 12 / who.budgets.sum() == pytest.approx(own.demand, rel=0.12)
    assert np.nanmean(values) == pytest.approx(np.mean(who.cpas * days[0].mean_p_values), rel=0.12)
    np.testing.assert_array_equal(days[3].p_values, days[4].yesterday().p_values)
    assert (next(days[0].in_layout()).rules.floors is None) == (own.floor == 0)


def test_a_policy_passes_its_market_on_and_plays_another(job, tmp_path):
    flags = (*helpers.SMALL, "--value_units=money", "--quality_dynamics=static")
    done = job(
        "train", *flags, "--market=varied", f"--market_seed={DENSE}", f"--out_dir={tmp_path}/a"
    )
    assert done.code == 0, done.err
    for name, more in {"b": (), "c": (f"--market_seed={LISTED}", "--impressions=3000")}.items():
        asked = (f"--policy={tmp_path}/a", "--methods=no_boost", "--eval_days=3,501", *more)
        done = job("evaluate", *asked, f"--out_dir={tmp_path}/{name}")
        assert done.code == 0 and ("was trained on 1 evaluation day" in done.err) == (name == "b")
    trained, same, other = (helpers.results(tmp_path / name) for name in "abc")
    own = [x["methods"]["qboost"]["days"]["welfare"] for x in (trained, same)]
    assert own[0][0] == pytest.approx(own[1][1])
    assert other["config"]["advertisers"] == traits(LISTED).campaigns
    assert f"number {LISTED} of the varied family" in (tmp_path / "c/report.html").read_text()
    day, quality = (
        qb.varied_day(3, 3000, LISTED),
        other["methods"]["no_boost"]["days"]["quality"][0],
    )
    unit = traits(LISTED).quality * np.mean(day.advertisers.cpas * day.mean_p_values) / 100
    assert 60 < quality / unit / 3000 < 90  # A score of 50, and a match of about 25.


@pytest.mark.core
@pytest.mark.parametrize("flags", [["--market_seed=3"], ["--market=varied", "--advertisers=7"]])
def test_sizes_of_another_market_are_refused(job, flags):
    done = job("evaluate", "--methods=no_boost", *flags)
    assert done.code and "--market_seed" in done.err
