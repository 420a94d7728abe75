import csv
import gzip
import io
import random
import zipfile

import helpers
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from qboost_jax import InputError
from qboost_jax.logs import schema, unpacking
from qboost_jax.logs.reader import read_log
from qboost_jax.logs.schema import Options

HEADER = [
    "deliveryPeriodIndex",
    "timeStepIndex",
    "pvIndex",
    "advertiserNumber",
    "budget",
    "CPAConstraint",
    "pValue",
    "bid",
]
P_VALUES = np.arange(1, 73).reshape(2, 2, 6, 3) / 1000
BUDGETS, CPAS = [2900, 1234.5, 40], [70, 110, 85.5]


def rows():
    return [
        [
            str(x)
            for x in (7 + period, tick, impression, i, BUDGETS[i], CPAS[i], p, round(p * 50, 4))
        ]
        for (period, tick, impression, i), p in np.ndenumerate(P_VALUES)
    ]


def text(body=None, header=HEADER, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n", **dialect}).writerows(
        [header, *(rows() if body is None else body)]
    )
    return out.getvalue()


def mapped(column, change):
    at = HEADER.index(column)
    return [[*row[:at], change(row), *row[at + 1 :]] for row in rows()]


def edited(column, value, row=3):
    """One cell changed; `row` counts as a spreadsheet does."""
    body = rows()
    body[row - 2][HEADER.index(column)] = value
    return text(body)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def as_parquet(content):
    buffer = io.BytesIO()
    parquet.write_table(arrow_csv.read_csv(pa.BufferReader(content.encode())), buffer)
    return buffer.getvalue()


def european(body):
    return text([[cell.replace(".", ",") for cell in row] for row in body], delimiter=";")


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, options=Options(**options))


def assert_is_the_clean_log(log):
    assert list(log.days) == ["7", "8"]
    for day, expected in zip(log.days.values(), P_VALUES, strict=True):
        assert (day.advertisers.budgets.tolist(), day.advertisers.cpas.tolist()) == (BUDGETS, CPAS)
        np.testing.assert_array_equal(
            [tick.p_values for tick in day.ticks()], expected.astype(np.float32)
        )
        np.testing.assert_allclose([tick.bids for tick in day.ticks()], 50 * expected, rtol=1e-6)


NAMES = ["Café 2", "Café 10", 'Müller, "Söhne"']
NAMED = text(mapped("advertiserNumber", lambda r: NAMES[int(r[3])]))
FORMS = {
    "clean": text(),
    "gzip": gzip.compress(text().encode()),
    "zip of two periods": zipped(
        {
            "a/period-8.csv": text(rows()[36:]),
            "a/period-7.csv": text(rows()[:36]),
            "__MACOSX/._a.csv": "x",
        }
    ),
    "parquet": as_parquet(text()),
    "parquet of floats": as_parquet(text([[str(float(c)) for c in row] for row in rows()])),
    "all floats": text([[str(float(c)) for c in row] for row in rows()]),
    "exponents": text([[f"{float(c):.10e}" for c in row] for row in rows()]),
    "noisy CPA": text(mapped("CPAConstraint", lambda r: "69.99999" if r[3] == "0" else r[5])),
    "running pvIndex": text(mapped("pvIndex", lambda r: 6 * int(r[1]) + int(r[2]))),
    "shuffled": text(random.Random(0).sample(rows(), 72)),
    "sparse ticks": text(mapped("timeStepIndex", lambda r: 900 + 300 * int(r[1]))),
    "sparse advertisers": text(mapped("advertiserNumber", lambda r: [9, 10, 2**60 + 1][int(r[3])])),
    "long impression IDs": text(mapped("pvIndex", lambda r: 2**62 + int(r[2]))),
    "text impression IDs": text(mapped("pvIndex", lambda r: f"req-{7 + int(r[2])}")[::-1]),
    "text advertisers": NAMED,
    "windows-1252": NAMED.encode("cp1252"),
    "names that only look different": NAMED.replace("Café 2", "Cafe\u0301\u00a02\0", 3),
    "utf-8 BOM": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t").encode("utf-16"),
    "utf-16 without BOM": text().encode("utf-16-be"),
    "CRLF": text(lineterminator="\r\n"),
    "CR": text(lineterminator="\r"),
    "no final newline": text().rstrip(),
    "decimal commas": european(rows()),
    "decimal commas and thousands": european(rows())
    .replace(";2900;", ";2.900;")
    .replace(";1234,5;", ";1 234,50;"),
    "quoted thousands": text(mapped("budget", lambda r: f"{float(r[4]):,.2f}")),
    "tabs": text(delimiter="\t"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "padded cells": text().replace(",", " , "),
    "header case and spaces": text(
        header=[" Delivery Period Index", "TIME_STEP_INDEX ", *(h.upper() for h in HEADER[2:])]
    ),
    "blank rows": text().replace("\n", "\n\n,,,,,,,\n  \n", 5) + "\n\n",
    "title": "Bids, March; budget report\n\n" + text(),
    "sep line": "sep=;\n" + european(rows()),
    "pandas index": text([[i, *row] for i, row in enumerate(rows())], ["", *HEADER]),
    "R row names": text([[i, *row] for i, row in enumerate(rows())]),
    "trailing delimiter": text([[*row, ""] for row in rows()]),
    "notes with line breaks": text([[*row, "a\nb"] for row in rows()], [*HEADER, "note"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_log(form, tmp_path):
    assert_is_the_clean_log(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    "form", ["shuffled", "utf-16", "CRLF", "notes with line breaks", "text impression IDs"]
)
def test_pieces_may_end_anywhere(form, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE_BYTES", 301)
    assert_is_the_clean_log(read(tmp_path, FORMS[form]))
    with pytest.raises(InputError, match="row 70, column pValue"):
        read(tmp_path, edited("pValue", "2", row=70))


REFUSALS = {
    "duplicate": (
        text([*rows(), rows()[4]]),
        "row 74: duplicate of .*row 6; both give advertiser '1'",
    ),
    "pValue above 1": (edited("pValue", "1.5"), r"row 3, column pValue: '1.5' is outside \[0, 1\]"),
    "negative pValue": (edited("pValue", "-0.1"), "row 3, column pValue: '-0.1' is negative"),
    "empty pValue": (edited("pValue", ""), "row 3, column pValue: '' is missing"),
    "infinite bid": (edited("bid", "inf"), "row 3, column bid: 'inf' is infinite"),
    "negative budget": (edited("budget", "-5"), "row 3, column budget: '-5' is negative"),
    "changing budget": (edited("budget", "1", row=8), "row 8, column budget: '1' differs"),
    "words": (edited("bid", "high"), "row 3, column bid: 'high' is not a number"),
    "empty ID": (edited("advertiserNumber", " "), "row 3, column advertiserNumber: ' ' is missing"),
    "row after a title and blanks": (
        "Title\n" + edited("bid", "x").replace("\n", "\n \n\n", 1),
        "row 6, column bid",
    ),
    "two decimal marks": (
        european(rows()).replace("0,004", "0.004"),
        "row 5, column pValue.*decimal mark",
    ),
    "unknowable mark": (
        text([[7, 0, 0, 0, "2.900", 70, 1, 3]], delimiter=";"),
        "row 2, column budget.*thousands",
    ),
    "cut row": (text()[:-14], "row 73: 6 fields where the header has 8; the file is truncated"),
    "cut row in a code page": (FORMS["windows-1252"][:-20], "row 73: .* truncated"),
    "two encodings": (NAMED.encode().replace("ü".encode(), b"\xfc", 1), "row 4, .* mixes UTF-8"),
    "cut gzip": (FORMS["gzip"][:-30], "truncated"),
    "cut zip": (FORMS["zip of two periods"][:-30], "truncated"),
    "cut parquet": (FORMS["parquet"][:-30], "truncated"),
    "parquet cell": (as_parquet(edited("pValue", "7")), "row 2, column pValue: 7.0 is outside"),
    "LFS pointer": (
        "version https://git-lfs.github.com/spec/v1\noid sha256:1\n",
        "Git LFS pointer",
    ),
    "rlData": ("deliveryPeriodIndex,state,action,reward\n7,x,1,1\n", "rlData"),
    "workbook": (zipped({"[Content_Types].xml": ""}), "Excel workbook"),
    "missing column": (text().replace("pValue", "prob"), "no column pValue .*prob.*--columns"),
    "repeated column": (text().replace("bid", "PVALUE"), "2 columns that could be pValue"),
    "empty": ("", "is empty"),
    "header only": (text([]), "no rows"),
    "binary": (bytes(range(256)) * 9, "not a table|no column"),
    "zip bomb": (zipped({"a.csv": bytes(2**26 + 1)}), "unpacks to more than"),
    "endless line": (gzip.compress(b"a" * 2**25, 1), "longer than the limit"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_what_is_wrong_is_named(case, tmp_path):
    content, message = REFUSALS[case]
    with pytest.raises(InputError, match=f"log.csv.*({message})"):
        read(tmp_path, content)


def test_an_oversized_tick_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "MAX_TICK_IMPRESSIONS", 5)
    with pytest.raises(InputError, match="limit of 5 impressions"):
        read(tmp_path, text())


def test_empty_bids_and_absent_advertisers(tmp_path, caplog):
    body = mapped("bid", lambda row: "" if row[2:4] == ["1", "2"] else row[7])[1:]
    tick = next(read(tmp_path, text(body)).period("7.0").ticks())
    assert np.argwhere(np.isnan(tick.p_values)).tolist() == [[0, 0]]
    assert np.argwhere(np.isnan(tick.bids)).tolist() == [[0, 0], [1, 2]]
    assert caplog.messages == ["4 empty bids are read as no bid"]


def test_names_keep_their_spelling(tmp_path, caplog):
    assert read(tmp_path, FORMS["windows-1252"]).period("7").advertisers.names == tuple(NAMES)
    assert "Windows-1252" in caplog.text
    chinese = text(mapped("advertiserNumber", lambda row: f"广告{row[3]}")).encode("gbk")
    assert read(tmp_path, chinese, encoding="gbk").period("7").advertisers.names[0] == "广告0"


def test_other_column_names(tmp_path):
    content = text().replace("pValue", "Win Prob").replace("bid", "offer")
    assert_is_the_clean_log(read(tmp_path, content, columns={"pvalue": "win_prob", "bid": "offer"}))
    with pytest.raises(InputError, match="no column offered"):
        read(tmp_path, text(), columns={"bid": "offered"})


def test_folders_globs_and_files_named_for_their_period(tmp_path):
    for period, part in (("7", rows()[:36]), ("8", rows()[36:])):
        (tmp_path / f"period-{period}.csv").write_text(text([row[1:] for row in part], HEADER[1:]))
    (tmp_path / "README.txt").write_text("Not a log.")
    for pattern in (tmp_path, tmp_path / "period-*.csv"):
        assert_is_the_clean_log(read_log(pattern))
    with pytest.raises(InputError, match="no such log"):
        read_log(tmp_path / "*.zip")


def test_a_converted_log_is_the_same_log_and_is_checked(job, tmp_path):
    original, folder = read(tmp_path, FORMS["shuffled"]), tmp_path / "compact"
    arguments = ("convert", f"--log={tmp_path}/log.csv", f"--out_dir={folder}")
    assert job(*arguments).out.split()[-4:] == ["8", "2", "12", "3"]
    assert_is_the_clean_log(read_log(folder))
    assert read_log(folder).digest == original.digest
    assert "already exists" in job(*arguments).err
    path = folder / "0-pValue.npy"
    path.write_bytes(path.read_bytes()[:-1] + b"\0")
    with pytest.raises(InputError, match="damaged"):
        next(read_log(folder).period("7").ticks())


def test_a_run_written_as_a_log_reads_back_with_the_same_results(job, tmp_path):
    flags = ("--methods=uniform", "--value_units=money", "--xi=2", "--eval_days=501,502")
    first = job(
        "evaluate",
        *flags,
        "--impressions=3000",
        "--bidders=pid",
        "--write_log",
        f"--out_dir={tmp_path}/a",
    )
    again = job(
        "evaluate", *flags, f"--log={tmp_path}/a/logs/uniform.csv", f"--out_dir={tmp_path}/b"
    )
    assert (first.code, again.code) == (0, 0), again.err
    written, replayed = (helpers.results(tmp_path / name)["methods"]["uniform"] for name in "ab")
    for figure in ("welfare", "commercial_welfare", "revenue", "roi_violations"):
        assert replayed[figure] == pytest.approx(written[figure], rel=1e-5)


def test_users_names_stay_text_in_what_we_write(job, tmp_path):
    names = ["=SUM(A1)", "@$\\bad{$", "-x"]
    read(tmp_path, text(mapped("advertiserNumber", lambda row: names[int(row[3])])))
    assert (
        job(
            "evaluate", f"--log={tmp_path}/log.csv", "--write_log", f"--out_dir={tmp_path}/out"
        ).code
        == 0
    )
    for path, column in (
        ("advertisers.csv", "advertiser"),
        ("logs/uniform.csv", "advertiserNumber"),
    ):
        cells = {
            row[column]
            for row in csv.DictReader((tmp_path / "out" / path).read_text().splitlines())
        }
        assert cells == {f"'{name}" for name in names}
    assert set(read_log(tmp_path / "out/logs/uniform.csv").period("7").advertisers.names) == set(
        names
    )
