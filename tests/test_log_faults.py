"""Ordinary files that are easy to misread. Each in `cases/` stands for a kind."""

import dataclasses
import itertools
import json

import helpers
import numpy as np
import pandas as pd
import pytest
from helpers import CASES

import qboost_jax as qb
from qboost_jax.logs.reader import open_log
from qboost_jax.logs.schema import Options
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, pack
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import bid_levels

ROW = pd.read_csv(CASES / "folder_days/day=1/part.csv")


@pytest.fixture
def evaluated(job, tmp_path):
    """Gives the one method's row, and the warnings."""

    def run(log, *flags, method="no_boost"):
        flags = (f"--log={CASES / log}", "--value_units=money", "--xi=0", *flags)
        done = job("evaluate", *flags, f"--methods={method}", f"--out_dir={tmp_path}/out")
        assert done.code == 0, done.err
        results = helpers.results(tmp_path / "out")
        return results["methods"][method], " ".join([*results["assumptions"], done.err])

    return run


def test_a_spent_advertiser_does_not_bid(evaluated):
    row, said = evaluated("spent_zero_bid.csv", method="uniform")
    assert row["advertisers"]["conversions"] == pytest.approx([2 * 0.05, 0.1])  # jam, then tea
    assert "2 bids of 0" in said


@pytest.mark.parametrize("layout", ["dense", "candidates"])
@pytest.mark.parametrize(
    ("without", "are_bids"),
    [
        ([], [True, False, False, True, False]),
        (["remainingBudget"], [True, False, False, False, False]),
        (["isEnd"], [True, False, True, True, False]),
        (["isEnd", "remainingBudget"], [True] * 5),
    ],
)
def test_only_zeros_after_the_budget_is_gone_are_no_bids(without, are_bids, layout):
    flags = {"isEnd": [False, True, True, True, True], "remainingBudget": [5, 0.05, 5, 5, 0]}
    rows = pd.concat([ROW] * 5).assign(
        timeStepIndex=[0, 0, 0, 1, 1], pvIndex=range(5), bid=0, **flags
    )
    (day,) = qb.read_log(rows.drop(columns=without), layout=layout).days.values()
    assert np.concatenate([tick.bids[:, 0] == 0 for tick in day.ticks()]).tolist() == are_bids


def test_no_spent_advertiser_has_a_bid_in_auctionnets_log(shared):
    rows = pd.read_csv(shared / "period-7.csv.gz").sort_values(
        ["timeStepIndex", "pvIndex", "advertiserNumber"]
    )
    bids = np.concatenate(
        [t.bids for t in qb.read_log(shared / "period-7.csv.gz").period("7").ticks()]
    )
    np.testing.assert_array_equal(np.isnan(bids.ravel()), rows.remainingBudget < 0.1)
    assert (bids == 0).sum() > 1000


def test_a_run_that_took_those_zeros_for_bids_still_opens(job, tmp_path):
    log = CASES / "spent_zero_bid.csv"
    flags = ("evaluate", f"--log={log}", "--methods=no_boost", f"--out_dir={tmp_path}")
    first, stored = job(*flags), json.loads((tmp_path / "run.json").read_text())
    stored["config"]["log_digest"] = "c23900e010117cbd"  # As format 1 has it.
    del stored["config"]["market"]
    assert open_log(log, 1, Options(spent_bids=True)).digest == stored["config"]["log_digest"]
    (tmp_path / "run.json").write_text(json.dumps(stored))
    again = job(*flags)
    assert (again.code, again.out) == (0, first.out)
    assert "took spent advertisers' zeros for bids" in again.err


@pytest.mark.parametrize(
    "log", ["dotted_days", "folder_days/*/*.csv", "day", "deliveryPeriodIndex"]
)
def test_partitioned_days_stay_apart(log, evaluated, tmp_path):
    if "_days" not in log:
        rows = pd.concat([ROW.assign(**{log: day}, pvIndex=day) for day in (1, 2)])
        rows.to_parquet(tmp_path / log, partition_cols=[log])
    row, said = evaluated(log if "_days" in log else tmp_path / log)
    assert row["days"]["welfare"] == [5, 5]
    assert ("periods are taken from" in said) == (log != "deliveryPeriodIndex")


def in_files(folder, names):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        ROW.assign(pvIndex=number).to_csv(folder / name)
    return folder


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        ("imp.20130606.txt", {"imp": 1}),
        (
            "dt=2030-01-02/hour=3/a.csv dt=2030-01-02/hour=4/b.csv dt=2030-01-10/c.csv",
            {"2030-01-02": 2, "2030-01-10": 1},
        ),
        (
            "year=2030/month=2/day=1/p.csv year=2030/month=1/day=1/p.csv",
            {"2030-01-01": 1, "2030-02-01": 1},
        ),
        ("weekday=1/event_date=9/p.csv weekday=2/event_date=10/p.csv", {"9": 1, "10": 1}),
        ("month=2/day=1/p.csv month=1/day=1/p.csv", {"1-1": 1, "2-1": 1}),
        ("2030/01/02/a.csv 2030/01/02/b.csv 2029/12/31/a.csv", {"2029/12/31": 1, "2030/01/02": 2}),
        ("b_20300101_0.csv b_20300101_1.csv b_20300102_0.csv", {"20300101": 2, "20300102": 1}),
        ("b_01-01-2030.csv b_12-31-2029.csv", {"b_12-31-2029": 1, "b_01-01-2030": 1}),
        ("period-7.a.csv period-7.b.csv period-10.csv", {"7": 2, "10": 1}),
        ("date=2030-01-01/period-7.csv date=2030-01-01/period-8.csv", {"7": 1, "8": 1}),
        ("d9/part.csv d10/part.csv", {"d9": 1, "d10": 1}),
        ("wins.1.csv wins.2.csv", {"wins.1": 1, "wins.2": 1}),
        ("day=1/000000_0 day=1/_SUCCESS day=2/000000_0 _temporary/0/x.csv", {"1": 1, "2": 1}),
        ("timeStepIndex=0/a.csv timeStepIndex=1/b.csv", {"1": 2}),
    ],
)
def test_periods_from_paths_are_right_and_never_silent(names, periods, tmp_path, caplog):
    log = qb.read_log(in_files(tmp_path, names.split()))
    assert [(name, day.counts.sum()) for name, day in log.days.items()] == list(periods.items())
    assert "no deliveryPeriodIndex or timestamp column" in caplog.text


def test_folders_that_may_or_may_not_be_days_are_refused(tmp_path):
    in_files(tmp_path, ["region=eu/p.csv", "region=us/p.csv"])
    with pytest.raises(qb.InputError, match="--columns=deliveryPeriodIndex=region;"):
        qb.read_log(tmp_path)
    for theirs, periods in {"region": ["eu", "us"], 1: ["1"]}.items():
        assert list(qb.read_log(tmp_path, columns={"deliveryPeriodIndex": theirs}).days) == periods


def test_a_column_that_looks_like_the_day_is_pointed_out():
    assert "--columns=deliveryPeriodIndex=date" in qb.read_log(ROW.assign(date=7)).assumptions[1]


def test_what_is_left_out_of_a_folder_is_said(tmp_path):
    in_files(tmp_path, ["period-1.csv"])
    (tmp_path / "meta.json").write_text("{}")
    ROW[:0].to_parquet(tmp_path / "period-2.parquet")
    said = " ".join(qb.read_log([tmp_path, tmp_path / "*.csv"]).assumptions)
    assert "meta.json is not read" in said
    assert "period-2.parquet is without rows" in said


def test_training_never_sees_the_future(job, tmp_path):
    done = job("train", f"--log={CASES}/us_dates.csv", "--train_days=2", f"--out_dir={tmp_path}")
    assert done.code == 0, done.err
    assert helpers.results(tmp_path)["methods"]["qboost"]["days"]["name"] == ["01/01/2030"]


def labelled(column, labels):
    rows = pd.concat([ROW] * len(labels)).assign(**{column: labels})
    return rows.assign(pValue=np.arange(1, len(labels) + 1) / 16)[::-1]


@pytest.mark.parametrize(
    "labels",
    [
        ("30.12.2029", "01.01.2030"),
        ("12/31/29", "1/2/30"),
        ("01/02/2030", "01/03/2030"),
        ("12312029", "01012030"),
        ("31-Dec-29", "1-Jan-30", "1-Feb-30"),
        ("Dec 31, 2029", "January 1st, 2030"),
        ("2030-1-9", "2030-1-10"),
        ("9:30 AM", "12:00 PM", "1:00 PM"),
        ("12/31/2029 23:30", "01/01/2030 00:00"),
        ("2030-10-27 02:30+02:00", "2030-10-27 02:00+01:00"),
        ("day9", "day10"),
    ],
)
def test_periods_and_ticks_are_in_the_order_of_time(labels):
    log = qb.read_log(labelled("deliveryPeriodIndex", labels))
    assert (tuple(log.days), log.assumptions) == (labels, ())
    (day,) = qb.read_log(labelled("timeStepIndex", labels)).days.values()
    assert (np.diff(day.p_values[:, 0]) > 0).all()


def test_an_order_that_is_in_doubt_is_refused_or_said():
    def read(*labels, **settings):
        return qb.read_log(labelled("deliveryPeriodIndex", labels), **settings)

    for labels, message in {
        ("01/02/2030", "02/01/2030"): "day-first or month-first.*--date_order",
        ("13/01/2030", "01/13/2030"): "not all dates",
        ("1/13/2030", "01/13/2030"): "one time in several ways",
    }.items():
        with pytest.raises(qb.InputError, match=message):
            read(*labels)
    assert next(iter(read("01/02/2030", "02/01/2030", date_order="day_first").days)) == "02/01/2030"
    assert "by their text: Fri, Thu" in read("Thu", "Fri").assumptions[0]


def test_ten_tenths_can_be_paid_from_one(evaluated):
    row, _ = evaluated("exact_budget.csv", "--auction=first_price")
    assert (row["revenue"], row["overspend"]) == (1.0, 0)


@pytest.mark.parametrize("layout", ["dense", "candidates"])
def test_rounding_turns_no_payable_win_away_and_lets_no_other_through(layout):
    market = helpers.market(value_units="money", xi=0, auction=qb.Auction("first_price"))
    rows = ROW.iloc[[0] * 3000].assign(pvIndex=range(3000), CPAConstraint=3)
    for cents, wins, short in itertools.product((1, 7, 11, 30), (10, 1000, 2999), (0, 1)):
        budget = (3 * cents * wins - short) / 100
        (day,) = qb.read_log(
            rows.assign(pValue=cents / 100, budget=budget), layout=layout
        ).days.values()
        packed = pack(day, Layout(1024 if layout == "dense" else None))
        run = run_day(market, qb.baseline("no_boost"), packed)
        assert run.state.history.wins.sum() == wins - short, (cents, wins)
        assert accounts(market, packed, run).revenue <= day.advertisers.budgets[0]


def test_two_spellings_are_two_advertisers_and_a_warning(evaluated):
    row, said = evaluated("two_spellings.csv")
    assert row["advertisers"]["value"] == [5, 5]
    assert "'TEA' and 'Tea'" in said


@pytest.mark.parametrize(
    ("names", "alike"),
    [
        (("007", "7"), True),
        (("Café", "cafe"), True),
        (("ad_1", "AD 01"), True),
        (("1-11", "11-1"), False),
        (("-1", "1"), False),
    ],
)
def test_other_ways_to_spell_one_name(names, alike):
    log = qb.read_log(labelled("advertiserNumber", names).assign(deliveryPeriodIndex=1))
    assert bool(log.assumptions) == alike


def test_two_bids_of_one_bidder(evaluated, job):
    assert (
        "--duplicate_bids=highest" in job("evaluate", f"--log={CASES}/two_bids_one_bidder.csv").err
    )
    row, _ = evaluated("two_bids_one_bidder.csv", "--duplicate_bids=highest")
    assert row["advertisers"]["spend"] == [0, 0.5]  # jam, then tea


def test_bids_without_values(evaluated, job):
    columns = "--columns=pValue=bid,budget=inf,CPAConstraint=1"
    assert f"try {columns} " in job("evaluate", f"--log={CASES}/bids_only.csv").err
    row, said = evaluated("bids_only.csv", columns)
    assert (row["advertisers"]["spend"], row["welfare"]) == ([0, 0.5], pytest.approx(0.9))
    assert "values are taken from bids" in said


def test_a_zip_whose_member_has_no_extension(tmp_path):
    ROW.to_csv(tmp_path / "x.zip")
    assert qb.read_log(tmp_path / "x.zip").period("x").p_values.tolist() == [[0.5]]


def test_values_that_are_all_zero_have_no_efficiency(evaluated, tmp_path):
    ROW.assign(pValue=0).to_csv(tmp_path / "zero.csv")
    row, said = evaluated(tmp_path / "zero.csv")
    assert (row["efficiency"], row["ratio_by_tick"]) == (None, [])
    assert "every value (pValue) is 0" in said
    assert "no efficiency" in said


def test_paced_bidders_start_from_the_logged_bids_and_then_react():
    day = helpers.day()
    levels = np.resize([0.5, 1.0, 1.6], 48)
    ticks = [t._replace(bids=t.p_values * day.advertisers.cpas * levels) for t in day.ticks()]
    logged = helpers.with_ticks(day, ticks)
    logged = dataclasses.replace(
        logged, bid_levels=lambda: bid_levels(helpers.with_ticks(day, ticks))
    )
    market, packed = (
        helpers.market(qb.make_bidders("paced", day), value_units="money"),
        pack(logged),
    )
    runs = [run_day(market, qb.baseline(name), packed) for name in ("no_boost", "uniform_c")]
    plain, boosted = (
        np.asarray(run.state.history.multipliers) / day.advertisers.cpas for run in runs
    )
    np.testing.assert_allclose([plain[0], boosted[0]], [levels] * 2, rtol=1e-5)
    assert np.abs(np.log(boosted[-1] / plain[-1])).mean() > 0.1
    totals = accounts(market, packed, runs[0])
    assert totals.roi_excess < 0.05 * totals.revenue
