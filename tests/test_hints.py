"""A hint that is followed gives the right result, a warning, or another error."""

import json
import re
import shlex

import helpers
import pandas as pd
import pytest
from helpers import CASES

import qboost_jax as qb

#: For each case that needs flags: its revenue at the second price, or what is said of it.
OUTCOMES = {
    "openrtb.jsonl": 6,
    "two_placements.csv": 4,
    "budget_empty.csv": 0.6,
    "budget_raised_at_noon.csv": 0,
    "quality_is_ctr.csv": 0.025,
    "zero_means_uncapped.csv": 0.6,
    "zero_cpa.csv": 0.6,
    "bids_only.csv": "values are taken from bids",
    "table_ignored/log.csv": 1.8,  # It has no budgets of its own.
    "two_products.csv": "1 rows are left out",
    "two_bids_one_bidder.csv": "rows are left out",
    "no_header.csv": "error: .*YOURS",
    "seconds_from_start.csv": "error: .*YOURS",
    "null_ids.csv": "error: .*an ID is needed",
    "low_cpa_rlData.csv": "error: .*rlData file",
    "table_ignored/campaigns.csv": "error: .*YOURS",
    "table_ignored/budgets_only.csv": "error: .*YOURS",
}
FILES = sorted({x.name for x in CASES.iterdir()} - {"table_ignored"} | set(OUTCOMES))


def hinted(text, flags):
    """`flags`, by name, with those that `text` proposes."""
    flags = dict(flags)
    for flag in re.findall(r"(?:try|give|as in) (--\w+=(?:'[^']*'|[^\s;]*[^\s;,.]))", text):
        name, _, value = shlex.split(flag)[0].partition("=")
        flags[name] = value
    for pair in re.findall(r"(?:put|try adding) (\S+) (?:in|to) --columns", " ".join(text.split())):
        pairs = [*flags.get("--columns", "").split(","), *pair.split(",")]
        flags["--columns"] = ",".join(map("=".join, dict(x.split("=") for x in pairs if x).items()))
    return flags


def followed(run):
    """Runs with each new hint until none is left. Gives the last run's result and its flags."""
    flags = {}
    for _ in range(5):
        found, text = run(*map("=".join, flags.items()))
        if (more := hinted(text, flags)) == flags or "YOURS" in more.get("--columns", ""):
            return found, flags
        flags = more
    raise AssertionError(f"the hints go round: {flags}")


def reading(name):
    def run(*flags):
        settings = dict(flag[2:].split("=", 1) for flag in flags)
        pairs = (pair.split("=") for pair in settings.pop("columns", "").split(",") if pair)
        try:
            text = " ".join(qb.read_log(CASES / name, columns=dict(pairs), **settings).assumptions)
        except qb.InputError as error:
            text = f"error: {error}"
        return text, text

    return run


@pytest.mark.parametrize("name", FILES)
def test_following_the_readers_hints(name, replayed):
    text, flags = followed(reading(name))
    expected = OUTCOMES.get(name)
    if expected is None:
        assert not flags and not text.startswith("error")
    elif isinstance(expected, str):
        assert helpers.mentions(text, expected)
    else:
        _, row = replayed(name, *map("=".join, flags.items()))
        assert row["revenue"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "auction"),
    [
        ("rank_of_every_candidate.csv", "second price, 1 slot"),
        ("position_from_zero.csv", "GSP, 2 slots"),
        ("ad_slot_number.csv", "second price, 1 slot"),
        ("ad_slot_name.csv", "second price, 1 slot"),
    ],
)
def test_following_inspects_hints(name, auction, job):
    def run(*flags):
        done = job("inspect", f"--log={CASES / name}", *flags)
        return " ".join(done.out.split()), done.out + done.err

    text, _ = followed(run)
    assert f"Best fit: {auction} (" in text
    assert "100.00% of the logged winners, with a price error of 0.00%" in text


def hint(log, **settings):
    with pytest.raises(qb.InputError) as refusal:
        qb.read_log(log, **settings)
    return dict(x.split("=") for x in hinted(str(refusal.value), {})["--columns"].split(","))


PLACED = pd.read_csv(CASES / "two_placements.csv")
TWO = pd.concat([PLACED, PLACED.assign(auction_id="a2")], ignore_index=True)


@pytest.mark.parametrize(
    ("rows", "key"),
    [
        (PLACED, "auction_id+ad_unit"),
        (TWO.rename(columns={"ad_unit": "box"}), "auction_id+box"),
        (TWO.assign(bidder=[*"abcdabcd"]), "auction_id+ad_unit"),  # Nobody bids twice.
        (TWO.assign(ad_unit=range(8)), "auction_id"),  # Those are ads, each with one bid.
        (TWO[TWO.ad_unit == "top"], "auction_id"),
        (TWO[TWO.ad_unit == "top"].assign(request_id=range(4)).iloc[:, ::-1], "auction_id"),
        (PLACED.drop(columns="ad_unit"), "YOURS"),
    ],
)
def test_a_request_column_is_checked_against_the_rows(rows, key):
    assert hint(rows)["pvIndex"] == key


def test_several_impressions_of_one_openrtb_request(tmp_path):
    records = [json.loads(line) for line in (CASES / "openrtb.jsonl").read_text().splitlines()]
    for seat in (seat for record in records for seat in record["seatbid"]):
        seat["bid"].append({"id": seat["bid"][0]["id"] + "b", "impid": "2", "price": 1.0})
        seat["deals"] = [1, 2, 3]  # So that not all lists can be read together.
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert hint(tmp_path)["pvIndex"] == "id+seatbid.bid.impid"


def test_other_guesses_are_checked_too():
    rows = TWO.drop(columns="cpm").assign(
        price=[3] * 4 + [1] * 4, campaign="all", CPAConstraint=9, price_offered=range(8)
    )
    rows.insert(0, "response_time_ms", 12)
    found = hint(rows)
    wanted = {"timestamp": "time", "advertiserNumber": "bidder", "bid": "price_offered"}
    assert found.items() >= (wanted | {"pValue": "price_offered", "CPAConstraint": "1"}).items()


def test_a_request_column_that_lumps_auctions_is_not_mended_by_dropping_bids():
    columns = hint(PLACED) | {"pvIndex": "auction_id"}
    with pytest.raises(qb.InputError, match=r"try --columns=.*auction_id\+ad_unit") as refusal:
        qb.read_log(PLACED, columns=columns)
    assert "duplicate_bids" not in str(refusal.value)
    for rows in (PLACED, PLACED.assign(bidder=[*"abcd"])):
        log = qb.read_log(rows, columns=columns, duplicate_bids="highest")
        assert any("pvIndex=auction_id+ad_unit" in note for note in log.assumptions)
    path = CASES / "openrtb.jsonl"
    assert hint(path, columns=hint(path) | {"pvIndex": "impid"})["pvIndex"] == "id"


def test_the_same_rows_in_two_files_are_first_taken_for_a_copy():
    rows = pd.read_csv(CASES / "hex_ids.csv", dtype=str)
    with pytest.raises(qb.InputError, match="If one file is a copy or an older export"):
        qb.read_log([rows, rows])
