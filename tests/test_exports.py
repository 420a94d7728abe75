"""Logs as platforms export them."""

import bz2
import datetime as dt
import gzip
import json
import lzma
import uuid
import zoneinfo

import helpers
import hypothesis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import strategies as st
from pyarrow import parquet

import qboost_jax as qb
from qboost_jax.logs import dense, engine, folders, numbering, unpacking
from qboost_jax.logs.formats import columnar

BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
DAYS = {"2030-10-26": 48, "2030-10-27": 50}  # Clocks go back in the second.
CAMPAIGNS = pd.DataFrame(
    {"campaign": ["jam", "oat", "tea"], "cap": [2.0, 9.5, 4.0], "cpa": [8.0, 4.0, 16.0]}
)
OURS = {
    "pvIndex": "request",
    "advertiserNumber": "campaign",
    "budget": "cap",
    "CPAConstraint": "cpa",
}
COLUMNS = OURS | {"timestamp": "ts", "pValue": "pctr*pcvr", "bid": "cpm*0.001"}


def exported():
    """The slow, obvious way: every request is made knowing its day and tick."""
    rng, rows = np.random.default_rng(0), []
    for day, ticks in DAYS.items():
        midnight = dt.datetime.fromisoformat(day).replace(tzinfo=BERLIN).astimezone(dt.UTC)
        for tick in range(ticks):
            for number, second in enumerate((0, 600, 1799)):
                ts = midnight + dt.timedelta(seconds=1800 * tick + second)
                request = str(uuid.UUID(bytes=rng.bytes(16)))
                for campaign in CAMPAIGNS.campaign[rng.permutation(3)[: rng.integers(1, 4)]]:
                    pctr, pcvr, cpm = rng.integers(1, 16, 3) * [1 / 64, 1 / 16, 62.5]
                    rows.append((day, tick, number, ts, request, campaign, pctr, pcvr, cpm))
    names = ["day", "tick", "number", "ts", "request", "campaign", "pctr", "pcvr", "cpm"]
    return pd.DataFrame(rows, columns=names)


KNOWN = exported()
BIDS = KNOWN.drop(columns=["day", "tick", "number"])
WHOLE = BIDS.merge(CAMPAIGNS)
SECONDS = (BIDS.ts - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(seconds=1)


def read(log, campaigns=CAMPAIGNS, columns=None, **settings):
    settings = {"timezone": BERLIN.key, **settings}
    return qb.read_log(log, columns=COLUMNS | (columns or {}), campaigns=campaigns, **settings)


def in_auctionnets_shape():
    rows = KNOWN.merge(CAMPAIGNS)
    columns = {
        "deliveryPeriodIndex": rows.day, "timeStepIndex": rows.tick, "pvIndex": rows.number,
        "advertiserNumber": rows.campaign, "budget": rows.cap, "CPAConstraint": rows.cpa,
        "pValue": rows.pctr * rows.pcvr, "bid": rows.cpm / 1000,
    }  # fmt: skip
    return pd.DataFrame(columns)


def records():
    return [
        {"ts": ts.astimezone(BERLIN).isoformat(), "request": request}
        | {"bids": bids.drop(columns=["ts", "request"]).to_dict("records")}
        for (ts, request), bids in WHOLE.groupby(["ts", "request"])
    ]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture(scope="module")
def digest():
    return qb.read_log(in_auctionnets_shape()).digest


def test_one_market_in_five_shapes_gives_the_same_results(job, tmp_path):
    in_auctionnets_shape().to_csv(tmp_path / "auctionnet.csv")
    BIDS.assign(date=BIDS.ts.dt.date).to_parquet(tmp_path / "parts", partition_cols=["date"])
    CAMPAIGNS.to_csv(tmp_path / "campaigns.csv", index=False)
    saved(tmp_path / "nested.jsonl", json_lines(records()))
    shuffled = BIDS.assign(ts=SECONDS * 1000).merge(CAMPAIGNS).sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "epoch.csv", index=False)
    mapped = ("--columns=" + ",".join(map("=".join, COLUMNS.items())), f"--timezone={BERLIN.key}")
    shapes = {
        "auctionnet.csv": (),
        "parts": (*mapped, f"--campaigns={tmp_path}/campaigns.csv"),
        "nested.jsonl": mapped,
        "epoch.csv": mapped,
    }
    found = []
    for name, flags in shapes.items():
        out = tmp_path / f"{name}-out"
        done = job(
            "evaluate",
            f"--log={tmp_path / name}",
            *flags,
            "--value_units=money",
            f"--out_dir={out}",
        )
        assert done.code == 0, done.err
        found.append([helpers.results(out)[bidders] for bidders in ("methods", "paced")])
    assert found[1:] == found[:1] * 3

    days = list(read(WHOLE, campaigns=None).days.values())
    assert [day.counts.tolist() for day in days] == [[3] * 48 + [0, 0], [3] * 50]
    for bidders, rows in zip(("logged", "paced"), found[0], strict=True):
        market = qb.make_market(qb.make_bidders(bidders, days[0]), value_units="money")
        scores = qb.evaluate({name: qb.baseline(name) for name in rows}, market, days)
        assert {n: r["days"] for n, r in qb.summarise(scores).items()} == {
            n: r["days"] for n, r in rows.items()
        }
    assert found[0][0]["uniform"]["welfare"] != found[0][1]["uniform"]["welfare"]


def as_parquet(table):
    sink = pa.BufferOutputStream()
    parquet.write_table(pa.table(table), sink)
    return sink.getvalue().to_pybytes()


def with_times(times):
    return BIDS.assign(ts=times).to_csv(index=False)


def with_ids(kind):
    ids = pa.array([uuid.UUID(text).bytes for text in BIDS.request], kind)
    return as_parquet(pa.table(BIDS.drop(columns="request")).append_column("request", ids))


TEXT = BIDS.to_csv(index=False).encode()
LOCAL = BIDS.ts.dt.tz_convert(BERLIN)
FILES = {
    **{f"epoch {10**k}": lambda k=k: with_times(SECONDS * 10**k) for k in (0, 3, 6, 9)},
    "epoch with fractions": lambda: with_times(SECONDS + 0.25),
    "offsets": lambda: with_times(LOCAL),
    "offsets without a colon": lambda: with_times(LOCAL.dt.strftime("%Y-%m-%dT%H:%M:%S%z")),
    "Z": lambda: with_times(BIDS.ts.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")),
    "basic ISO": lambda: with_times(BIDS.ts.dt.strftime("%Y%m%dT%H%M%SZ")),
    "BigQuery's": lambda: with_times(BIDS.ts.dt.strftime("%Y-%m-%d %H:%M:%S UTC")),
    "American": lambda: with_times(LOCAL.dt.strftime("%m/%d/%Y %I:%M:%S %p GMT%z")),
    "a web server's": lambda: with_times(LOCAL.dt.strftime("%d %b %Y %H:%M:%S %z")),
    "bzip2": lambda: bz2.compress(TEXT[:999]) + bz2.compress(TEXT[999:]),
    "xz": lambda: lzma.compress(TEXT),
    "zstd": lambda: pa.compress(TEXT, "zstd", asbytes=True),
    "decimal commas": lambda: BIDS.to_csv(sep=";", decimal=","),
    "flat JSON": lambda: BIDS.to_json(orient="records", lines=True, date_format="iso"),
    "packed JSON": lambda: gzip.compress(json_lines(records()).encode("utf-16")),
    "a JSON array": lambda: json.dumps(records()),
    "JSON objects, laid out": lambda: "".join(json.dumps(x, indent=2) for x in records()),
    "lz4": lambda: pa.compress(TEXT, "lz4", asbytes=True),
    "Java's": lambda: with_times(LOCAL.map(lambda x: f"{x.isoformat()}[Europe/Berlin]")),
    "Trino's": lambda: with_times(
        BIDS.ts.dt.tz_convert("Asia/Tokyo").dt.strftime("%Y-%m-%d %H:%M:%S.000 Asia/Tokyo")
    ),
    "JSON with empty lists": lambda: json_lines([{"bids": []}, {"bids": None}, *records(), {}]),
    "JSON numbers as strings": lambda: json_lines(records()).replace(
        '"cpm": 125.0', '"cpm": "125"'
    ),
    "nested Parquet": lambda: as_parquet(pa.Table.from_pylist(records())),
    "lists side by side": lambda: as_parquet(
        BIDS.groupby(["ts", "request"]).agg(list).reset_index()
    ),
    "lists in lists": lambda: json_lines(
        {**r, "bids": None, "seats": [{"bids": [bid]} for bid in r["bids"]]} for r in records()
    ),
    "UUIDs": lambda: with_ids(pa.uuid()),
    "UUIDs as 16 bytes": lambda: with_ids(pa.binary(16)),
    "UUIDs as bytes": lambda: with_ids(pa.binary()),
}


@pytest.mark.parametrize("form", FILES)
def test_every_form_of_file_is_the_same_log(form, digest, tmp_path):
    assert read(saved(tmp_path / "log", FILES[form]())).digest == digest


TABLES = {
    "pandas": lambda: BIDS,
    "an index, categories and a mixed column": lambda: BIDS.assign(
        campaign=BIDS.campaign.astype("category"), note=[1, *"a" * (len(BIDS) - 1)]
    ).set_index("ts"),
    "pandas with lists": lambda: pd.DataFrame(records()),
    "Polars": lambda: pl.from_pandas(BIDS).with_columns(pl.col("campaign").cast(pl.Categorical)),
    "lazy Polars with lists": lambda: pl.DataFrame(records()).lazy(),
    "Arrow": lambda: pa.table(BIDS),
    "an Arrow stream": lambda: pa.table(BIDS).to_reader(100),
    "two tables": lambda: [BIDS[:101], pa.table(BIDS[101:])],
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_table_is_the_same_log(form, digest):
    assert read(TABLES[form]()).digest == digest


def test_pieces_and_slices_may_end_anywhere(digest, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE_BYTES", 9000)
    monkeypatch.setattr(dense, "_SLICE_ENTRIES", 100)
    nested = {"bid": "bids.cpm*0.001", "advertiserNumber": "bids.campaign"}
    assert read(saved(tmp_path / "a", json_lines(records())), columns=nested).digest == digest
    assert read(saved(tmp_path / "c", json.dumps(records(), indent=1))).digest == digest
    assert (
        read(saved(tmp_path / "b", BIDS.sample(frac=1, random_state=1).to_csv())).digest == digest
    )


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d %H:%M:%S", "%Y%m%d%H%M%S", "%Y%m%d%H%M%S000", "%d.%m.%Y %X"]
)
def test_times_without_a_zone_are_in_the_one_given(style, digest, tmp_path):
    in_utc = saved(tmp_path / "utc", with_times(BIDS.ts.dt.strftime(style)))
    assert read(in_utc, log_timezone="UTC").digest == digest
    local = saved(tmp_path / "local", with_times(LOCAL.dt.strftime(style)))
    with pytest.raises(
        qb.InputError, match=r"row \d+, column ts: .*02.?00.* twice in Europe/Berlin"
    ):
        read(local)


def bids_at(*times, ids=None):
    rows = {"ts": times, "request": ids or range(len(times)), "cpm": np.arange(len(times)) * 1000}
    return pd.DataFrame(rows).assign(campaign="tea", pctr=0.5, pcvr=0.5)


def bids_by_day(log):
    return {
        name: [np.nansum(tick.bids, axis=1).tolist() for tick in day.ticks()]
        for name, day in log.days.items()
    }


@pytest.mark.parametrize(
    ("zone", "times", "expected"),
    [
        # 03:00 is two hours after midnight when clocks go forward.
        ("Europe/Berlin", ("2040-03-25 03:00", "2040-03-26 02:00"), [[[0]], [[1]]]),
        # This day has no midnight.
        ("America/Sao_Paulo", ("2018-11-03 00:59", "2018-11-04 01:00"), [[[0]], [[1]]]),
        ("Asia/Kathmandu", ("2030-01-01T18:14:59Z", "2030-01-01T18:15Z"), [[[], [0]], [[1], []]]),
    ],
)
def test_days_and_ticks_follow_the_zone(zone, times, expected):
    log = read(bids_at(*times), timezone=zone, tick_minutes=60)
    assert list(bids_by_day(log).values()) == expected


def test_a_request_is_at_its_first_bid_and_an_id_may_be_used_again():
    times = ("01T23:59:59.9", "02T00:00:00.1", "01T23:59:59.5", "01T23:59:59.5", "02T23:40:00")
    bids = bids_at(*(f"2030-01-{t}Z" for t in times), ids=["a", "a", "r10", "r9", "a"])
    log = read(bids.assign(campaign=["tea", "jam", "tea", "tea", "tea"]), timezone="UTC")
    assert bids_by_day(log) == {"2030-01-01": [[3, 2, 0 + 1]], "2030-01-02": [[4]]}
    assert any("ID returns" in note for note in log.assumptions)


def test_a_log_cut_by_another_zones_days_says_so():
    assert any("only part of 2030-10-25" in x for x in read(BIDS, timezone="UTC").assumptions)
    assert not any("only part" in note for note in read(BIDS).assumptions)


@hypothesis.given(st.lists(st.text("0019a-é", min_size=1, max_size=8), min_size=1, max_size=20))
def test_byte_keys_sort_text_ids_in_natural_order(ids):
    keys = numbering.natural_keys(pa.chunked_array([ids])).to_pylist()
    assert [x for _, x in sorted(zip(keys, ids, strict=True))] == sorted(
        ids, key=lambda x: (folders.natural_order(x), x)
    )


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            ("01/02/2030 10:00",),
            "row 1, column ts: '01/02/2030 10:00' could be day-first.*--date_order",
        ),
        (("13/01/2030 10:00", "01/13/2030 10:00"), "row 2, column ts: .* is not a date and time"),
        (("2030-01-01 10:00", "2030-03-31 02:30"), "row 2, column ts: .* never comes in Europe"),
        (("2030-01-01 10:00 CST",), "row 1, column ts: .* is not a date and time"),
        (("2030-01-01 10:00", "9999-12-31 00:00"), "row 2, column ts: .* outside the limits"),
        (
            (dt.datetime(2030, 1, 1), dt.datetime(1970, 1, 1)),
            "row 2, column ts: .* outside the limits",
        ),
        ((1893456000, 86400), "row 2, column ts: 86400 is outside the limits"),
        ((2030010112,), "row 1, column ts: 2030010112 could be epoch seconds, or a date"),
        (("2030-01-01", None), "row 2, column ts: '' is missing"),
        (("2030-10-27 02:30 Europe/Paris",), "row 1, column ts: .* comes twice or never"),
        (("2030-10-27 02:30 Mars/Olympus",), "row 1, column ts: .* is not a date and time"),
        (("2030-01-01", "\\N"), "row 2, column ts: .* is missing"),
        ((47484.375,), "row 1, column ts: .* a spreadsheet's count of days"),
        ((20300131000000, 20300230000000), "row 1, column ts: .* outside the limits"),
        (("10:00",), "row 1, column ts: '10:00' is not a date and time"),
    ],
)
def test_a_timestamp_in_doubt_is_refused(times, message):
    with pytest.raises(qb.InputError, match=message):
        read(bids_at(*times))


def test_a_date_order_settles_a_timestamp():
    bids = bids_at("01/02/2030 10:00")
    days = [list(read(bids, date_order=order).days) for order in ("day_first", "month_first")]
    assert days == [["2030-02-01"], ["2030-01-02"]]


def by_day(style, heading="date"):
    days = [
        CAMPAIGNS.assign(**{heading: style(dt.date.fromisoformat(day))}, cap=CAMPAIGNS.cap * k)
        for k, day in enumerate(DAYS, 1)
    ]
    return pd.concat(days, ignore_index=True)


@pytest.mark.parametrize(
    "style", [lambda d: d, str, "{:%Y%m%d}".format, "{:%m/%d/%Y}".format, pd.Timestamp]
)
def test_a_campaign_table_by_day(style):
    table = pd.concat([by_day(style), by_day(style).assign(campaign="unseen")[:1]])
    budgets = [day.advertisers.budgets.tolist() for day in read(BIDS, table).days.values()]
    assert budgets == [[2, 9.5, 4], [4, 19, 8]]


def test_the_day_column_may_be_named_for_the_campaign_table_alone():
    table = by_day(str, "valid_on").rename(
        columns={"campaign": "advertiserNumber", "cap": "budget"}
    )
    log = qb.read_log(
        in_auctionnets_shape(), columns={"deliveryPeriodIndex": "valid_on"}, campaigns=table
    )
    assert [day.advertisers.budgets[0] for day in log.days.values()] == [2, 4]


def test_a_campaign_table_wins_over_the_log_and_may_lie_in_its_folder(tmp_path):
    saved(tmp_path / "bids.csv", WHOLE.to_csv())
    table = CAMPAIGNS.assign(cap=[1, np.inf, 3], kind=[*"baa"]).drop(columns="cpa")
    path = saved(
        tmp_path / "campaigns.csv", table.rename(columns={"campaign": "advertiserNumber"}).to_csv()
    )
    who = read(tmp_path, path, {"advertiserCategoryIndex": "kind"}).period("2030-10-27").advertisers
    assert [x.tolist() for x in who[1:]] == [[1, np.inf, 3], [8, 4, 16], [1, 0, 0]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            CAMPAIGNS[:2],
            r"row \d+, column campaign: campaign 'tea' is missing from the campaign table$",
        ),
        (CAMPAIGNS.replace("tea", "Tea"), "'tea' is missing from .*, which has 'Tea'"),
        (by_day(str)[:5], "'tea' is missing from .* in the period 2030-10-27"),
        (by_day(str)[:3], "period 2030-10-27, which is missing"),
        (by_day(str, "valid_on"), "row 4, column cap: '4' differs .* name its day column"),
        (CAMPAIGNS.assign(cap=[1, None, 3]), "row 2, column cap: None is missing"),
        (CAMPAIGNS.rename(columns={"campaign": "id"}), "no column campaign "),
        ("nowhere.csv", "campaigns: no such table: 'nowhere.csv'"),
    ],
)
def test_a_wrong_campaign_table_is_named(table, message):
    with pytest.raises(qb.InputError, match=message):
        read(BIDS, table)


LINES = json_lines(records())
LATE = LINES.rindex('"bids": [')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES[:-9], "row 294 is not a whole JSON object"),
        (
            "\n" + LINES.replace('"cpm": 62.5', '"cpm": -1', 1),
            r"row \d+, column bids.cpm: '-1' is negative",
        ),
        (LINES[:LATE] + '"bids": {"cpm": 1}}', "row 294: bids is not a list"),
        (LINES + "[1]", "row 295 is not a JSON object"),
        (json.dumps(records(), indent=1)[:-1], "row 295 is not a whole JSON object.* truncated"),
        (LINES.replace('"pcvr": 0.5', '"pcvr": 500'), r"column pctr\*pcvr: .* is outside \[0, 1\]"),
        (bz2.compress(TEXT)[:-9], "truncated"),
        (lzma.compress(TEXT)[:-9], "truncated"),
        (pa.compress(TEXT, "zstd", asbytes=True)[:-9], "truncated"),
        (
            json_lines([{**records()[0], "cpm": [1, 2, 3, 4]}]),
            "row 1: .* lists of different lengths",
        ),
    ],
    ids=range(10),
)
def test_a_wrong_file_is_named_and_nothing_is_left(content, message, job, tmp_path):
    with pytest.raises(qb.InputError, match=f"log.*{message}"):
        read(saved(tmp_path / "log", content))
    assert job("convert", f"--log={tmp_path}/log", f"--out_dir={tmp_path}/out").code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timezone": "Mars/Olympus"}, "unknown time zone"),
        ({"timezone": "../../etc/passwd"}, "unknown time zone"),
        ({"tick_minutes": 0}, "from 1 to 1440"),
        ({"columns": {"pvIndex": "cpm*2"}}, "is an ID"),
        ({"columns": {"bid": "cpm*-1"}}, r"no column cpm\*-1"),
        ({"columns": {"CPAConstraint": "inf"}}, "is infinite"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(qb.InputError, match=message):
        read(BIDS, **settings)


def test_what_is_no_table_is_refused():
    with pytest.raises(qb.InputError, match="got dict"):
        qb.read_log({"pValue": [1]})


def test_headings_and_cells_are_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    query = "x\"'); COPY (SELECT 1) TO 'made.csv'; -- $1 ? * 2"
    rows = bids_at("2030-01-01", ids=[query]).assign(campaign=query, cap=1, cpa=1)
    path = saved(
        tmp_path / "log",
        rows.rename(columns={"request": query}).to_json(orient="records", lines=True),
    )
    log = read(path, None, {"pvIndex": query})
    assert log.period("2030-01-01").advertisers.names == (query,)
    assert list(tmp_path.iterdir()) == [path]
    with engine.database() as database:
        names = (
            "enable_external_access",
            "autoinstall_known_extensions",
            "autoload_known_extensions",
        )
        for name in names:
            assert database.execute("SELECT current_setting(?)", [name]).fetchall() == [(False,)]


@pytest.mark.parametrize("layout", ["dense", "candidates"])
def test_the_highest_of_a_bidders_bids_is_kept_with_its_own_value(layout, monkeypatch):
    lower = BIDS.sample(frac=0.7, replace=True, random_state=0)
    lower = lower.assign(cpm=np.where(np.arange(len(lower)) % 5, lower.cpm / 2, np.nan), pcvr=1.0)
    expected = read(BIDS, layout=layout).digest
    monkeypatch.setattr(columnar, "ROWS", 300)
    monkeypatch.setattr(dense, "_SLICE_ENTRIES", 200)
    both = pd.concat([BIDS, lower]).sample(frac=1, random_state=0)
    log = read(both, layout=layout, duplicate_bids="highest")
    assert log.digest == expected
    assert any(note.startswith(f"{len(lower)} rows are left out") for note in log.assumptions)
    with pytest.raises(qb.InputError, match=r"duplicate of .*--duplicate_bids=highest"):
        read(both, layout=layout)


def test_a_converted_log_keeps_unlimited_budgets_and_its_assumptions(job, tmp_path):
    path = saved(
        tmp_path / "bids.csv", bids_at("2030-01-01", "2030-01-01").assign(cpm=[2500, None]).to_csv()
    )
    columns = "timestamp=ts,pvIndex=request,advertiserNumber=campaign,bid=cpm*1e-3,pValue=cpm*1e-3"
    done = job(
        "convert",
        f"--log={path}",
        f"--columns={columns},budget=inf,CPAConstraint=1",
        f"--out_dir={tmp_path}/c",
    )
    assert done.code == 0, done.err
    log = qb.read_log(tmp_path / "c", 0.5)
    day = log.period("2030-01-01")
    assert (day.advertisers.budgets.tolist(), day.p_values.tolist()) == ([np.inf], [[2.5], [0]])
    assert any("values are taken from bids" in note for note in log.assumptions)
