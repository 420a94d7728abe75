"""One random log earns the same in whatever form it is saved."""

import gzip
import json
import uuid

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, orc, parquet

import qboost_jax as qb

REQUESTS, CAMPAIGNS = 60, 5
ZONE = "America/New_York"
START = pd.Timestamp("2030-03-09", tz=ZONE)  # Clocks go forward on the second day.


def random_log(rng):
    """Two days whose budgets bind. Pairs of requests are two placements on one page."""
    hours = np.repeat([1, 9, 22, 25, 33, 46], REQUESTS // 6)
    seconds = 3600 * hours + 7 * (np.arange(REQUESTS) // 2)
    budgets, rows = rng.integers(2, 12, CAMPAIGNS), []
    for request, second in enumerate(seconds):
        listed = rng.permutation(CAMPAIGNS)[: rng.integers(1, CAMPAIGNS + 1)]
        for who, bid in zip(listed, rng.permutation(128) + 1, strict=False):
            time = START + pd.Timedelta(seconds=int(second))
            rows.append((time, *divmod(request, 2), who, bid / 64, budgets[who]))
    return pd.DataFrame(rows, columns=["ts", "page", "place", "who", "bid", "budget"])


def revenue_of(log):
    """By day, one second-price auction at a time."""
    revenue = []
    for _, day in log.groupby(log.ts.dt.date):
        left, out, earned = dict(zip(day.who, day.budget, strict=True)), set(), 0
        for _, request in day.groupby(["page", "place"]):
            bids = sorted(x for x in zip(request.bid, request.who, strict=True) if x[1] not in out)
            while bids:
                (_, who), price = bids.pop(), bids[-1][0] if bids else 0
                if price <= left[who]:
                    left[who] -= price
                    earned += price
                    break
                out.add(who)
        revenue.append(earned)
    return revenue


#: Each keeps the order of the numbers, as requests of one moment clear in the order of their IDs.
IDS = [
    lambda k: k,
    lambda k: k.astype(float),
    lambda k: k + 2**62,
    lambda k: k.map("{:05}".format),
    lambda k: k.map("0e{}".format),
    lambda k: k.map("Café +{}".format),
    lambda k: k.map(lambda x: str(uuid.UUID(f"{x:032}"))),
]
TIMES = [
    lambda t: t,
    lambda t: t.dt.tz_convert("UTC"),
    lambda t: t.dt.tz_localize(None),
    lambda t: (t - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(milliseconds=1),
    lambda t: t.dt.strftime("%Y%m%d%H%M%S"),
    lambda t: t.dt.strftime(f"%Y-%m-%d %H:%M:%S.000 {ZONE}"),
    lambda t: t.dt.strftime("%d %b %Y %H:%M:%S %z"),
]


def as_json(table):
    return [json.dumps(record, default=str) for record in table.to_pylist()]


def as_csv(table, **dialect):
    return table.to_pandas().to_csv(index=False, **dialect).encode()


def as_int96(table, path):
    is_local = getattr(table.schema.field("ts").type, "tz", "") is None
    parquet.write_table(table, path, use_deprecated_int96_timestamps=not is_local)


def as_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, 17)


WRITERS = {
    "csv": lambda table, path: path.write_bytes(as_csv(table)),
    "txt.gz": lambda t, path: path.write_bytes(gzip.compress(as_csv(t, sep=";", decimal=","))),
    "jsonl": lambda table, path: path.write_text("\n".join(as_json(table))),
    "json": lambda table, path: path.write_text("[" + ",\n".join(as_json(table)) + "]"),
    "parquet": parquet.write_table,
    "snappy.parquet": as_int96,
    "orc": orc.write_table,
    "feather": feather.write_feather,
    "arrows": as_stream,
    "delta": lambda table, path: deltalake.write_deltalake(path, table),
}


def nested(rows, style):
    """Flat, as a list of bids, or as lists side by side."""
    table, own = pa.Table.from_pandas(rows, preserve_index=False), ["who", "bid", "budget"]
    if style == 0:
        return table
    keys = [name for name in rows if name not in own]
    table = table.group_by(keys, use_threads=False).aggregate([(name, "list") for name in own])
    lists = {name: table[f"{name}_list"].combine_chunks() for name in own}
    if style == 2:
        bids = pa.StructArray.from_arrays([x.flatten() for x in lists.values()], own)
        lists = {"bids": pa.ListArray.from_arrays(lists["who"].offsets, bids)}
    return pa.table({name: table[name] for name in keys} | lists)


def written(log, folder, ending, rng):
    """In a random form with that ending. Gives the `columns` that read it."""

    def any_of(options):
        return options[rng.integers(len(options))]

    rows = log.assign(
        ts=any_of(TIMES)(log.ts), who=any_of(IDS)(log.who), place=any_of(IDS)(log.place)
    )
    request = any_of(["page", "page+place"])
    rows["page"] = any_of(IDS)(log.page if "+" in request else 2 * log.page + log.place)
    rows = any_of([rows, rows[::-1], rows.sample(frac=1, random_state=rng)])
    parts = any_of(
        [log.bid * 0, log.ts.dt.strftime("date=%Y-%m-%d"), log.who.map("shard={}".format)]
    )
    style = 0 if ending in ("csv", "txt.gz") else rng.integers(3)
    for name, part in rows.groupby(parts):
        (folder / str(name)).mkdir(parents=True)
        WRITERS[ending](nested(part, style), folder / str(name) / f"part.{ending}")
    ours = {"timestamp": "ts", "pvIndex": request, "advertiserNumber": "who", "pValue": "bid"}
    return ours | {"CPAConstraint": 1}


@pytest.mark.parametrize("seed", range(4))
def test_a_random_log_earns_the_same_in_every_form(seed, tmp_path):
    rng = np.random.default_rng(seed)
    log = random_log(rng)
    expected = revenue_of(log)
    assert expected != revenue_of(log.assign(budget=np.inf))
    for number, ending in enumerate([*WRITERS] * 2):
        columns = written(log, tmp_path / str(number), ending, rng)
        days = list(
            qb.read_log(tmp_path / str(number), columns=columns, timezone=ZONE).days.values()
        )
        market = qb.make_market(qb.make_bidders("logged", days[0]), value_units="money", xi=0)
        scores = qb.evaluate({"no_boost": qb.baseline("no_boost")}, market, days)
        assert qb.summarise(scores)["no_boost"]["days"]["revenue"] == expected, (number, ending)
