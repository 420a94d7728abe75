"""Logs in the candidate layout."""

import json
import shutil

import helpers
import numpy as np
import pyarrow as pa
import pytest
from helpers import results
from pyarrow import parquet

import qboost_jax as qb
from qboost_jax.io.logs.reader import read_log
from qboost_jax.io.logs.schema import Options
from qboost_jax.logs import compact, lists, schema
from qboost_jax.logs.formats import columnar
from qboost_jax.market import traffic


def table_of(day, period=1):
    who, parts = day.advertisers, []
    for number, tick in enumerate(day.candidates.requests()):
        own = tick.advertisers
        columns = {
            schema.PERIOD: np.full(len(own), period),
            schema.TICK: np.full(len(own), number),
            schema.IMPRESSION: np.repeat(np.arange(len(tick.lengths)), tick.lengths),
            schema.ADVERTISER: pa.array(who.names).take(own),
            schema.BUDGET: who.budgets[own],
            schema.CPA: who.cpas[own],
            schema.P_VALUE: tick.p_values,
            schema.BID: tick.bids,
            schema.QUALITY: tick.quality,
        }
        parts.append(pa.table(columns))
    return pa.concat_tables(parts)


TABLE = pa.concat_tables([table_of(helpers.listed_day(k), k) for k in (1, 2)])


def saved(folder, table=TABLE, name="log.parquet"):
    parquet.write_table(table, folder / name)
    return folder / name


def numbered(advertisers, impressions, ticks=0):
    rows = len(advertisers)
    terms = dict.fromkeys((schema.BUDGET, schema.CPA, schema.P_VALUE), np.ones(rows))
    places = {schema.TICK: np.broadcast_to(ticks, rows), schema.IMPRESSION: impressions}
    return pa.table({schema.ADVERTISER: advertisers, **places, **terms})


def test_lists_hold_what_the_dense_layout_holds_in_any_row_order(tmp_path, monkeypatch):
    dense = read_log(saved(tmp_path), options=Options(layout="dense"))
    in_order = read_log(saved(tmp_path))
    monkeypatch.setattr(lists, "_SLICE_ROWS", 100)
    monkeypatch.setattr(columnar, "ROWS", 170)
    shuffled = read_log(
        saved(tmp_path, TABLE.take(np.random.default_rng(0).permutation(len(TABLE))))
    )
    assert shuffled.digest == in_order.digest != dense.digest
    for expected, day in zip(dense.days.values(), shuffled.days.values(), strict=True):
        assert day.candidates and not expected.candidates
        np.testing.assert_equal(day.advertisers, expected.advertisers)
        np.testing.assert_equal(list(day.ticks()), list(expected.ticks()))
        np.testing.assert_allclose(day.mean_p_values, expected.mean_p_values)


@pytest.mark.parametrize(
    ("advertisers", "length", "layout", "listed"),
    [
        (60, 1, "auto", False),
        (100, 50, "auto", False),
        (100, 5, "auto", True),
        (100, 5, "dense_if_fits", False),
        (10_001, 5, "dense_if_fits", True),
    ],
)
def test_a_log_picks_its_layout(advertisers, length, layout, listed, tmp_path):
    row = np.arange(3 * advertisers)
    log = read_log(
        saved(tmp_path, numbered(row % advertisers, row // length)), 1, Options(layout=layout)
    )
    assert [day.candidates is not None for day in log.days.values()] == [listed]


def test_a_duplicate_in_a_list_is_named(tmp_path):
    path = saved(tmp_path, pa.concat_tables([TABLE, TABLE.slice(7, 1)]))
    with pytest.raises(qb.InputError, match=rf"row {len(TABLE) + 1}: duplicate of .*row 8; both"):
        read_log(path)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_ADVERTISERS", "limit of 30 advertisers"),
        ("MAX_CANDIDATES", "has 40 rows, over the limit of 30 candidates"),
        ("MAX_ROWS", "limit of 30 rows"),
        ("MAX_ADVERTISER_TICKS", "advertisers × 4 ticks is over the limit"),
    ],
)
def test_limits_are_named(limit, message, tmp_path, monkeypatch):
    monkeypatch.setattr(traffic, limit, 30)
    with pytest.raises(qb.InputError, match=f"log.parquet.*{message}"):
        compact.convert([saved(tmp_path)], tmp_path / "converted")
    assert [path.name for path in tmp_path.iterdir()] == ["log.parquet"]


def test_a_log_too_wide_for_the_layout_asked_for_says_so(tmp_path):
    row = np.arange(10_001)
    with pytest.raises(qb.InputError, match=r"10,001 advertisers is over.*--layout=candidates"):
        read_log(saved(tmp_path, numbered(row, row)), options=Options(layout="dense"))
    compact.convert([saved(tmp_path)], tmp_path / "converted")
    with pytest.raises(qb.InputError, match="was converted to the candidates layout"):
        read_log(tmp_path / "converted", options=Options(layout="dense"))


@pytest.mark.parametrize("name", ["0-advertisers.bin", "0-lengths.bin", "0-bid.bin", "0-terms.npy"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "gone"])
def test_damage_to_a_converted_log_is_found(name, damage, tmp_path):
    compact.convert([saved(tmp_path)], tmp_path / "converted")
    path = tmp_path / "converted" / name
    content = path.read_bytes()
    path.write_bytes(content[:-5] if damage == "cut" else content[:-1] + bytes([content[-1] ^ 1]))
    if damage == "gone":
        path.unlink()
    with pytest.raises(qb.InputError, match=f"{name} is.* damaged"):
        list(read_log(tmp_path / "converted").period("1").candidates.requests())


@pytest.mark.slow
def test_a_run_written_as_a_log_gives_the_same_results(job, tmp_path):
    flags = ("--methods=uniform", "--value_units=money", "--auction=gsp", "--slots=2")
    first = job(
        "evaluate", f"--log={saved(tmp_path)}", *flags, "--write_log", f"--out_dir={tmp_path}/a"
    )
    again = job(
        "evaluate", f"--log={tmp_path}/a/logs/uniform.csv", *flags, f"--out_dir={tmp_path}/b"
    )
    assert (first.code, again.code) == (0, 0), first.err + again.err
    a, b = (results(tmp_path / name)["methods"]["uniform"] for name in "ab")
    assert (a["days"], a["advertisers"]) == (b["days"], b["advertisers"])
    written = np.genfromtxt(tmp_path / "a/logs/uniform.csv", delimiter=",", names=True)
    assert len(written) == len(TABLE)
    assert written["cost"] @ np.array([0, 1, 0.8])[written["adSlot"].astype(int)] == pytest.approx(
        2 * a["revenue"], rel=1e-5
    )


def test_a_sparse_logs_run_from_format_1_resumes_and_its_policy_plays_as_it_did(job, tmp_path):
    stored = shutil.copytree(helpers.ROOT / "tests/stored/format-1/sparse", tmp_path / "stored")
    flags = (f"--log={stored}/log.parquet", "--eval_days=2")
    then = json.loads((stored / "run/results.json").read_text())["methods"]["qboost"]
    (stored / "run/results.json").unlink()
    assert "resuming" in job("train", *flags, "--train_days=2", f"--out_dir={stored}/run").err
    job("evaluate", *flags, f"--policy={stored}/run", f"--out_dir={stored}/again")
    for folder in ("run", "again"):
        now = results(stored / folder)["methods"]["qboost"]
        assert now["advertisers"]["spend"] == pytest.approx(then["advertisers"]["spend"], rel=1e-4)
