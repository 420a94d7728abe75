"""Exports that were once misread or refused: each file in `cases/`, and others of its kind."""

import gzip
import json
import shutil
import sys
import zipfile

import deltalake
import helpers
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from helpers import CASES
from pyarrow import parquet

import qboost_jax as qb
from qboost_jax.logs import cells

TABLE = f"--campaigns={CASES}/table_ignored"
BIDS_ONLY = "pValue=cpm*0.001,bid=cpm*0.001,budget=inf,CPAConstraint=1"
PLACED = f"--columns=timestamp=time,advertiserNumber=bidder,{BIDS_ONLY}"
CLICKS = "--columns=pvIndex=row,advertiserNumber=campaign,pValue=click,budget=inf,CPAConstraint=1"
HEADER = "--header=pvIndex,bid,pValue,advertiserNumber,CPAConstraint,timeStepIndex,budget"
AUCTION = pd.read_csv(CASES / "no_quality.csv").drop(columns=["xi", "cost"])  # It earns 0.6.


def sizes(log):
    return {name: int(day.counts.sum()) for name, day in log.days.items()}


def said(log):
    return " ".join(log.assumptions)


@pytest.mark.parametrize(
    ("command", "revenue", "warning"),
    [
        ("delta_deleted", [0.8], ""),
        ("delta_overwritten", [0.8], ""),
        ("rotated", [0.8] * 3, ""),
        (f"table_ignored/log.csv {TABLE}/campaigns.csv --columns=budget=inf", [1], "gives budget"),
        (
            f"table_ignored/log.csv {TABLE}/budgets_only.csv --columns=budget=inf,CPAConstraint=10",
            [1],
            "gives budget",
        ),
        (f"two_placements.csv {PLACED},pvIndex=auction_id+ad_unit --auction=first_price", [6], ""),
        ("hex_ids.csv", [0], "no request has two bids"),
        ("zero_means_uncapped.csv", [0.2], "budget is 0 for jam, .* --unlimited_budget=0"),
        ("zero_means_uncapped.csv --unlimited_budget=0", [0.6], ""),
        ("zero_cpa.csv", [0.6], "CPAConstraint is 0 for jam, .* --default_cpa=10"),
        ("request_without_bids.csv", [0], "requests without bids"),
        ("doubled_null.csv", [0], "1 empty bids"),
        ("zone_name.csv", [0.6], ""),
        ("clickhouse_types.tsv", [0], "1 empty bids"),
        ("unload_with_manifest", [0], "b_0001_part_00 is not read"),
        ("array.json", [0.8], ""),
        ("log.orc", [0.8], ""),
        ("log.feather", [0.8], ""),
        ("lists_without_request_id.parquet", [2.4], "a place in a tick's lists"),
        (f"no_header.csv {HEADER}", [5.5], ""),
        (f"seconds_from_start.csv {CLICKS} --time_origin=2030-01-01", [0, 0], "seconds since 2030"),
        ("budget_empty.csv --unlimited_budget=empty", [0.6], ""),
        ("budget_raised_at_noon.csv --changed_terms=highest", [0], "the highest holds"),
    ],
)
def test_a_case_gives_its_right_revenue(command, revenue, warning, replayed):
    done, row = replayed(*command.split())
    assert row["days"]["revenue"] == pytest.approx(revenue)
    assert helpers.mentions(done.err, warning)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("null_ids.csv", r"row 3, column advertiserNumber: .*N' is missing, and an ID is needed"),
        ("no_header.csv", "has no header.* --header=c1,c2,c3,c4,c5,c6,c7$"),
        ("no_header.csv --header=a,b", "has 7 columns, and --header names 2"),
        (f"seconds_from_start.csv {CLICKS}", "seconds from the log's start.* --time_origin=2030"),
        (f"seconds_from_start.csv {CLICKS} --time_origin=soon", "time_origin is a time"),
        ("budget_empty.csv", "row 2, column budget: '' is missing.* --unlimited_budget=empty"),
        ("budget_raised_at_noon.csv", "row 3, column budget: '80' differs.* --changed_terms="),
        ("zero_cpa.csv --default_cpa=0", "default_cpa must be a positive amount"),
        ("delta_deleted/*.parquet", "is part of .*delta_deleted, a Delta table"),
    ],
)
def test_a_case_is_refused_with_its_cause_and_remedy(command, message, replayed):
    done, _ = replayed(*command.split())
    assert done.code == 2
    assert helpers.mentions(done.err, message)


def test_a_cpa_of_zero_has_no_worth_until_it_is_given_one(replayed):
    assert replayed("zero_cpa.csv")[1]["efficiency"] == 0
    assert replayed("zero_cpa.csv", "--default_cpa=10")[1]["efficiency"] == pytest.approx(1)


# What a folder's files are.


def saved(path, table=AUCTION):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = table.to_csv(index=False).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def with_days(folder, names):
    for day, name in enumerate(names):
        saved(folder / name, AUCTION.assign(deliveryPeriodIndex=day))
    return folder


@pytest.mark.parametrize(
    ("read", "skipped"),
    [
        ("bids.csv bids.csv.1 bids.csv.2.gz bids.csv-20300101", ""),
        ("2030-01-01.out.gz 2030-01-02.out", "notes.md"),
        ("bids.log bids.log.1", "README"),
        ("000000_0.gz 000001_0", ""),
        ("a.csv", "b.dat b.csv.tmp _b.csv .b.csv _temporary/0/b.csv .staging/b.csv job.log"),
        ("_raw/a.csv", "_raw/_temporary/b.csv"),
    ],
)
def test_each_file_is_read_or_named(read, skipped, tmp_path):
    read, skipped = read.split(), skipped.split()
    log = qb.read_log(with_days(tmp_path, [*read, *skipped, "_SUCCESS", ".a.csv.crc"]))
    assert list(log.days) == [str(day) for day in range(len(read))]
    named = said(log).partition(", ")[2].partition(" not read")[0].rpartition(" ")[0]
    assert sorted(filter(None, named.split(", "))) == sorted(skipped)


def test_a_glob_in_a_folder_with_brackets_leaves_out_unfinished_work(tmp_path):
    with_days(tmp_path / "ads [2030]", ["a/x.csv", "b/x.csv", "_temporary/x.csv"])
    log = qb.read_log(tmp_path / "ads [2030]/**/*.csv")
    assert list(log.days) == ["0", "1"]
    assert "_temporary/x.csv is not read" in said(log)


def test_links_are_followed_and_each_file_is_read_once(tmp_path):
    saved(tmp_path / "log/day=1/part.csv")
    saved(tmp_path / "elsewhere/part.csv")
    links = {"a_latest": "elsewhere", "day=2": "elsewhere", "day=1/loop": "log"}
    for name, target in links.items():
        (tmp_path / "log" / name).symlink_to(tmp_path / target)
    log = qb.read_log(tmp_path / "log")
    assert sizes(log) == {"1": 1, "2": 1}
    assert "are one file, which is read once" in said(log)
    (tmp_path / "log/day=3").symlink_to(tmp_path / "unmounted")
    with pytest.raises(qb.InputError, match="day=3 is a link that leads nowhere"):
        qb.read_log(tmp_path / "log")


@pytest.mark.parametrize("given", ["", "b_manifest"])
def test_a_manifest_says_which_parts_there_are(given, tmp_path):
    with_days(tmp_path, ["b_0000_part_00", "b_0001_part_00", "b_0002_of_an_older_unload"])
    entries = [{"url": f"s3://bucket/exports/b_000{k}_part_00"} for k in (0, 1)]
    (tmp_path / "b_manifest").write_text(json.dumps({"entries": entries}))
    assert list(qb.read_log(tmp_path / given).days) == ["0", "1"]
    (tmp_path / "b_0001_part_00").unlink()
    with pytest.raises(qb.InputError, match=r"lists s3://.*b_0001_part_00, which is not beside it"):
        qb.read_log(tmp_path / given)


@pytest.mark.parametrize(
    "configuration",
    [{}, {"delta.enableDeletionVectors": "true"}, {"delta.enableChangeDataFeed": "true"}],
)
def test_a_delta_table_has_its_current_rows_in_its_own_days(configuration, tmp_path):
    rows = pd.concat([AUCTION.assign(date=f"2030-01-0{k}") for k in (1, 2, 3)], ignore_index=True)
    folder = tmp_path / "ads [2030] 100%/bids"
    deltalake.write_deltalake(
        tmp_path / "new", rows, partition_by=["date"], configuration=configuration
    )
    table = deltalake.DeltaTable(tmp_path / "new")
    table.delete("date = '2030-01-02'")
    table.update({"bid": "0.25"}, predicate="bid = 0.6 AND date = '2030-01-03'")
    shutil.copytree(tmp_path / "new", folder)
    for given in (folder, folder.parent):
        bids = {name: next(day.ticks()).bids[0, 1] for name, day in qb.read_log(given).days.items()}
        assert bids == {"2030-01-01": np.float32(0.6), "2030-01-03": 0.25}
    with pytest.raises(qb.InputError, match=r"part of .* a Delta table.* give that whole folder"):
        qb.read_log(folder / "date=2030-01-01")
    shutil.rmtree(folder / "date=2030-01-03")
    with pytest.raises(qb.InputError, match="a Delta table that is damaged or incomplete"):
        qb.read_log(folder)


def test_a_delta_table_is_refused_without_its_library_or_in_a_zip(tmp_path, monkeypatch):
    shutil.make_archive(tmp_path / "bids", "zip", CASES, "delta_deleted")
    with pytest.raises(qb.InputError, match=r"holds a Delta table.* unzip it first"):
        qb.read_log(tmp_path / "bids.zip")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(qb.InputError, match=r"is a Delta table.*pip install deltalake"):
        qb.read_log(CASES / "delta_deleted")


@pytest.mark.parametrize(
    ("kind", "mark"),
    [("Iceberg", "metadata/00001-a.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_other_table_formats_are_refused_by_name(kind, mark, tmp_path):
    saved(tmp_path / "lake/bids" / mark)
    (tmp_path / "lake/bids/data").mkdir()
    AUCTION.to_parquet(tmp_path / "lake/bids/data/0.parquet")
    with zipfile.ZipFile(tmp_path / "lake.zip", "w") as archive:
        archive.writestr(mark, "")
    for given in ("lake", "lake/bids", "lake/bids/data", "lake/**/*.parquet", "lake.zip"):
        with pytest.raises(qb.InputError, match=f"{kind} table.* export its current rows"):
            qb.read_log(tmp_path / given)


def test_a_header_serves_the_parts_that_lack_one_and_no_campaign_table(tmp_path):
    log = pd.read_csv(CASES / "table_ignored/log.csv").assign(day=1)
    log[:4].to_csv(tmp_path / "xaa", index=False)
    log[4:].to_csv(tmp_path / "xab", index=False, header=False, sep="\x01")
    settings = {"columns": {"deliveryPeriodIndex": "day"}, "header": list(log)}
    found = qb.read_log(tmp_path, campaigns=CASES / "table_ignored/campaigns.csv", **settings)
    assert sizes(found) == {"1": 3}


@pytest.mark.parametrize("name", ["log.orc", "log.feather"])
def test_a_cut_file_of_arrows_is_named(name, tmp_path):
    (tmp_path / name).write_bytes((CASES / name).read_bytes()[:-40])
    with pytest.raises(qb.InputError, match=f"{name} is truncated"):
        qb.read_log(tmp_path)


def test_lists_without_ids_must_be_as_long_within_a_tick():
    records = parquet.read_table(CASES / "lists_without_request_id.parquet").to_pylist()
    records[2] |= {"pValue": [0.1], "bid": [0.6]}
    with pytest.raises(qb.InputError, match="row 3: its lists are not as long"):
        qb.read_log(pa.Table.from_pylist(records))


# What makes two IDs the same.


@pytest.mark.parametrize("when", [{"timeStepIndex": 0}, {"timestamp": "2030-01-01T09:00Z"}])
@pytest.mark.parametrize(
    ("ids", "requests"),
    [
        (["0e123456", "0e654321"], 2),
        (["1e3", "1000"], 2),
        (["0x10", "16"], 2),
        (["007", "7"], 2),
        (["0", "00"], 2),
        (["+7", "7"], 2),
        (["1.10", "1.1"], 2),
        (["1,000", "1"], 2),
        (["inf", "Infinity"], 2),
        (["9007199254740993", "9007199254740992"], 2),
        (["7.0", "7"], 1),
        (["7.0", "7.0"], 1),
        (["7.000e+00", " 7"], 1),
    ],
)
def test_ids_that_differ_as_text_stay_apart(ids, requests, when, tmp_path):
    rows = AUCTION.drop(columns="timeStepIndex").assign(**when)
    for column, other in (("pvIndex", "advertiserNumber"), ("advertiserNumber", "pvIndex")):
        path = saved(tmp_path / "log.csv", rows.assign(**{column: ids, other: ["a", "b"]}))
        (day,) = qb.read_log(path).days.values()
        assert day.p_values.shape[column != "pvIndex"] == requests


def test_padded_numbers_clear_in_their_order(tmp_path):
    ids = ["100", "009", "1e+05", "010", "100001"]
    rows = pd.concat([AUCTION[:1]] * 5).assign(pvIndex=ids, bid=[3, 1, 4, 2, 5])
    for table in (rows, rows.iloc[[0, 1, 3]]):
        (day,) = qb.read_log(saved(tmp_path / "log.csv", table)).days.values()
        assert next(day.ticks()).bids[:, 0].tolist() == sorted(table.bid)


def test_joined_ids_never_run_together():
    parts = [("a+", "b"), ("a", "+b"), ("a|", "+b"), ("a|+", "b"), ("1", "23"), ("12", "3")]
    rows = pd.concat([AUCTION[:1]] * 6).assign(x=[x for x, _ in parts], y=[y for _, y in parts])
    assert sizes(qb.read_log(rows, columns={"pvIndex": "x+y"})) == {"table": 6}
    with pytest.raises(qb.InputError, match="row 2, column y: '' is missing"):
        qb.read_log(rows.assign(y=["a", None, *"aaaa"]), columns={"pvIndex": "x+y"})


def test_a_campaign_and_a_time_may_be_several_columns_too():
    rows = AUCTION.drop(columns="budget").assign(account=[1, 2], advertiserNumber=7)
    columns = {"advertiserNumber": "account+advertiserNumber", "timestamp": "date+time"}
    table = rows[["account", "advertiserNumber"]].assign(budget=[5, 6])
    log = qb.read_log(
        rows.assign(date="2030-01-31", time="09:30"), columns=columns, campaigns=table
    )
    who = log.period("2030-01-31").advertisers
    assert (who.names, who.budgets.tolist()) == (("1+7", "2+7"), [5, 6])


@pytest.mark.parametrize(
    "ids", [np.float64([2**60, 2**61]), np.float32([2**25, 2**26]), ["1.23457E+15", "1"]]
)
def test_ids_that_were_rounded_are_pointed_out(ids):
    assert "rounded as floats" in said(qb.read_log(AUCTION.assign(pvIndex=ids)))
    assert "rounded" not in said(qb.read_log(AUCTION.assign(pvIndex=[2.0**40, 1e5])))


# What a zero or a null means.


@pytest.mark.parametrize("null", ["", "\\N", "\\\\N", "NULL", "null", "None", "<NA>", "NaN"])
@pytest.mark.parametrize("column", ["pvIndex", "advertiserNumber", "timeStepIndex"])
def test_a_null_is_no_id(null, column):
    with pytest.raises(qb.InputError, match=f"row 2, column {column}: .* is missing"):
        qb.read_log(AUCTION.assign(**{column: ["1", null]}))


def test_na_may_be_a_name_and_null_a_category():
    rows = AUCTION.assign(advertiserNumber=["NA", "Nan"], advertiserCategoryIndex=["NULL", "a"])
    assert "NA in advertiserNumber is read as an ID" in said(qb.read_log(rows))


def test_a_request_without_bids_in_a_typed_table():
    empty = pd.DataFrame({"timeStepIndex": [0], "pvIndex": [2]})
    rows = pd.concat([AUCTION.assign(advertiserNumber=[1, 2]), empty])
    assert sizes(qb.read_log(rows)) == {"table": 1}


@pytest.mark.parametrize(("cell", "kind"), [(0, 0), (None, "empty"), (-1, "negative")])
def test_no_limit_may_be_said_in_a_campaign_table_in_other_units(cell, kind):
    table = pd.DataFrame({"advertiserNumber": ["jam", "tea"], "micros": [cell, 2e6]})
    settings = {"campaigns": table, "columns": {"budget": "micros*1e-6"}, "unlimited_budget": kind}
    (day,) = qb.read_log(AUCTION, **settings).days.values()
    assert day.advertisers.budgets.tolist() == [np.inf, 2]


@pytest.mark.parametrize(("rule", "budget"), [("highest", 80), ("lowest", 50)])
def test_a_changed_budget_is_the_same_in_any_order(rule, budget):
    rows = pd.read_csv(CASES / "budget_raised_at_noon.csv")
    for given in (rows, rows[::-1], [rows[1:], rows[:1]]):
        (day,) = qb.read_log(given, changed_terms=rule).days.values()
        assert day.advertisers.budgets.tolist() == [budget]


def test_what_a_campaign_table_has_and_does_not_give_is_said():
    table = pd.DataFrame({"advertiserNumber": ["jam", "tea"], "budget": 1, "CPAConstraint": 9})
    log = qb.read_log(AUCTION, campaigns=table, columns={"pValue": "bid", "CPAConstraint": 1})
    assert log.period("table").advertisers.cpas.tolist() == [1, 1]  # Bids are money already.
    assert "its CPAConstraint is not read" in said(log)
    capped = table.rename(columns={"budget": "daily_cap"})
    log = qb.read_log(AUCTION, campaigns=capped, columns={"budget": "inf"})
    assert "put budget=daily_cap in --columns" in said(log)


# What a time means.


def test_int96_is_in_utc_unless_said(tmp_path):
    path, york = CASES / "spark_int96.parquet", "America/New_York"
    rows = parquet.read_table(path).to_pylist()
    nested = pa.Table.from_pylist([{"bids": rows}])
    parquet.write_table(nested, tmp_path / "n", use_deprecated_int96_timestamps=True)
    for given in (path, tmp_path / "n"):
        assert list(qb.read_log(given, timezone=york).days) == ["2030-01-01"]
    assert list(qb.read_log(path, timezone=york, log_timezone=york).days) == ["2030-01-02"]


def test_times_need_no_system_files_of_zones(monkeypatch):
    """Without those files, these two are what fails in Arrow."""

    def lacking(*_, **__):
        raise pa.ArrowInvalid("Cannot locate or parse timezone 'UTC'")

    usual = cells.cast
    monkeypatch.setattr(pc, "strftime", lacking)
    monkeypatch.setattr(
        cells, "cast", lambda x, kind: None if getattr(x.type, "tz", None) else usual(x, kind)
    )
    rows = AUCTION.drop(columns="timeStepIndex")
    for stamp in (20300131235959, 20300131):
        assert list(qb.read_log(rows.assign(timestamp=stamp)).days) == ["2030-01-31"]
    with pytest.raises(qb.InputError, match=r"'1970-01-01 00:00:00.*Z' is outside"):
        qb.read_log(rows.assign(timestamp=pd.Timestamp(0, tz="UTC")))


def test_seconds_count_from_their_origin_in_its_zone():
    rows = pd.concat(
        [AUCTION.assign(pvIndex=k, t=ms) for k, ms in enumerate((3_599_999, 3_600_000))]
    )
    settings = {"columns": {"timestamp": "t*0.001"}, "timezone": "Asia/Tokyo"}
    log = qb.read_log(rows, time_origin="2030-01-01 23:00", **settings)
    assert sizes(log) == {"2030-01-01": 1, "2030-01-02": 1}
