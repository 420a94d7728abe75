"""Time and memory of `convert` on 100 million rows, in the shapes that cost most."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from qboost_jax.cli.benchmarks.timing import Figures, command
from qboost_jax.logs import schema

ROWS, CAMPAIGNS, CANDIDATES = 100_000_000, 100_000, 20
_BATCH = 1_000_000
_START_MS, _DAY_MS = 1_893_456_000_000, 86_400_000
_STRIDE = 1_000_000_007  # A prime, so that steps of it visit every row once.


def _row_numbers(rows: int, shuffled: bool = False) -> Iterator[np.ndarray]:
    for start in range(0, rows, _BATCH):
        numbers = np.arange(start, min(start + _BATCH, rows))
        yield numbers * _STRIDE % rows if shuffled else numbers


def _amounts(size: int) -> dict[str, np.ndarray]:
    p_values = np.random.default_rng(size).integers(1, 1000, size) / 1e5
    return {schema.P_VALUE: p_values, schema.BID: np.round(80 * p_values, 4)}


def _exported(numbers: np.ndarray, rows: int) -> pa.Table:
    """Two days of requests with text IDs."""
    request, place = np.divmod(numbers, CANDIDATES)
    scrambled = pa.array(request * _STRIDE % 2**53).cast(pa.string())
    campaign = (request * 7919 + place * (CAMPAIGNS // CANDIDATES)) % CAMPAIGNS
    return pa.table(
        {
            schema.TIME: _START_MS + request * CANDIDATES * 2 * _DAY_MS // rows,
            schema.IMPRESSION: pc.binary_join_element_wise("req", scrambled, "-"),
            schema.ADVERTISER: campaign,
            **_amounts(len(numbers)),
        }
    )


def _dense_period(folder: Path, rows: int) -> None:
    for part, numbers in enumerate(_row_numbers(rows)):
        request, advertiser = np.divmod(numbers, 48)
        columns = {
            schema.PERIOD: 0 * numbers, schema.TICK: numbers // 48 * 48 * 48 // rows,
            schema.IMPRESSION: request, schema.ADVERTISER: advertiser,
        }  # fmt: skip
        parquet.write_table(pa.table(columns | _amounts(len(numbers))), folder / f"{part}.parquet")


def _partitions(folder: Path, rows: int) -> None:
    for numbers in _row_numbers(rows):
        table = _exported(numbers, rows).append_column("day", [numbers * 2 // rows])
        parquet.write_to_dataset(table, folder, partition_cols=["day"])


def _shuffled_csv(folder: Path, rows: int) -> None:
    with (folder / "bids.csv").open("wb") as file:
        for numbers in _row_numbers(rows, shuffled=True):
            options = arrow_csv.WriteOptions(include_header=not file.tell(), quoting_style="none")
            arrow_csv.write_csv(_exported(numbers, rows), file, options)


_SHAPES: dict[str, Callable[[Path, int], None]] = {
    "one dense period": _dense_period,
    "partitioned Parquet": _partitions,
    "shuffled epoch CSV": _shuffled_csv,
}


def convert(scale: float) -> Figures:
    """Each with a campaign table. The last two have timestamps, text IDs and candidate lists."""
    figures: Figures = {}
    terms = {name: np.full(CAMPAIGNS, 80.0) for name in (schema.BUDGET, schema.CPA)}
    for label, write in _SHAPES.items():
        with tempfile.TemporaryDirectory() as scratch:
            log, campaigns = Path(scratch, "log"), Path(scratch, "campaigns.parquet")
            parquet.write_table(pa.table({schema.ADVERTISER: range(CAMPAIGNS), **terms}), campaigns)
            log.mkdir()
            write(log, round(ROWS * scale))
            figures[f"{label}, s"], figures[f"{label}, peak GB"] = command(
                Path(scratch), "convert", f"--log={log}", f"--campaigns={campaigns}"
            )
    return figures
