"""The compact form of a log: `log.json`, and files of numbers for each period, in one layout.

Every log is read by converting it to this form, in a temporary folder unless the user keeps it.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qboost_jax import files
from qboost_jax.logs import dense, lists, sources
from qboost_jax.logs.gather import Gathered
from qboost_jax.logs.order import Order, OrderedPeriod
from qboost_jax.logs.schema import Options
from qboost_jax.market import traffic

INDEX = "log.json"
_FORMAT = 2
#: A row costs several times as much in a list, and a dense market this narrow is cheap anyway.
_SPARSE_SHARE, _FEW_ADVERTISERS = 0.25, 64


def _suits_lists(order: Order, names: Sequence[str], if_sparse: bool) -> bool:
    advertisers = len(order.advertisers)
    rows = [period.rows for period in order.log.periods.values()]
    if advertisers > traffic.MAX_DENSE_ADVERTISERS:
        return True
    if advertisers <= _FEW_ADVERTISERS and traffic.fits_dense(max(rows), advertisers):
        return False
    impressions = [OrderedPeriod(order, name).impressions for name in names]
    is_sparse = sum(rows) <= _SPARSE_SHARE * advertisers * sum(impressions)
    too_large = not traffic.fits_dense(max(impressions), advertisers)
    return too_large or (if_sparse and is_sparse and advertisers > _FEW_ADVERTISERS)


def _write_periods(log: Gathered, layout: str, folder: Path) -> dict:
    """Returns the index."""
    order, names = Order(log), log.period_labels.ordered()[0]
    if layout not in ("dense", "candidates"):
        layout = "candidates" if _suits_lists(order, names, layout == "auto") else "dense"
    index: dict = {"layout": layout, "advertisers": order.advertisers, "ticks": order.ticks}
    periods = ((OrderedPeriod(order, name), folder / str(k)) for k, name in enumerate(names))
    if layout == "dense":
        return index | {"periods": [dense.write(*period) for period in periods]}
    entries, histograms = zip(*(lists.write(*period) for period in periods), strict=True)
    lengths = np.zeros(max(map(len, histograms)), int)
    for histogram in histograms:
        lengths[: len(histogram)] += histogram
    return index | {"lengths": lengths.tolist(), "periods": entries}


def convert(
    patterns: Sequence[files.PathLike], folder: files.PathLike, options: Options | None = None
) -> None:
    """Reads the logs that `patterns` name into a new `folder`."""
    target, options = files.new_folder(folder, "converted log"), options or Options()
    paths = [path for pattern in patterns for path in sources.expand(str(pattern))]
    tables = [table for path in paths for table in sources.tables_in(path)]
    with files.atomic(target) as draft:
        draft.mkdir()
        with tempfile.TemporaryDirectory(dir=draft) as scratch:
            index = _write_periods(Gathered(tables, options, Path(scratch)), options.layout, draft)
        files.write_json(draft / INDEX, index, _FORMAT)
