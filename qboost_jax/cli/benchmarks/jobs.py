"""Speed and memory of evaluation, logs, sweeps and serving."""

import functools
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.cli.benchmarks.timing import Figures, command, peak_gigabytes, seconds, timed
from qboost_jax.cli.benchmarks.training import normals_seconds
from qboost_jax.logs.reader import read_log
from qboost_jax.logs.writer import log_writer
from qboost_jax.market.auctionnet import FULL_SIZE
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.serving.policy import ServingState


def evaluation(scale: float) -> Figures:
    """A day of `mix` bidders under a fixed boost, with its traffic and its optimum."""
    size = round(FULL_SIZE * scale)
    market = qb.make_market(qb.make_bidders("mix", qb.auctionnet_day(0, size)))
    days, method = qb.AuctionNetDays([501], size), {"uniform": qb.baseline("uniform")}
    ours, compiling = timed(lambda: qb.evaluate(method, market, days))
    peak, normals = peak_gigabytes(), normals_seconds(scale)
    return {
        "ours, s": ours,
        "compile s": compiling,
        "peak GB": peak,
        "normals, s": normals,
        "ours / normals": ours / normals,
    }


def _scan(path: Path, columns: Sequence[str]) -> int:
    """Arrow's reader on all cores, typing the `columns` as numbers and skipping the rest.

    It is given the file in pieces, since its streaming form parses on one thread.
    """
    types = dict.fromkeys(columns, "float64")
    wanted = arrow_csv.ConvertOptions(column_types=types, include_columns=columns)
    with path.open("rb") as file, pa.memory_map(str(path)) as mapped:
        names = arrow_csv.ReadOptions(column_names=file.readline().decode().strip().split(","))
        rows, whole = 0, mapped.read_buffer()
        while (start := file.tell()) < whole.size:
            file.seek(min(start + 2**26, whole.size))
            file.readline()
            piece = pa.BufferReader(whole.slice(start, file.tell() - start))
            rows += len(arrow_csv.read_csv(piece, names, convert_options=wanted))
    return rows


def log(scale: float) -> Figures:
    """The whole `evaluate` command on one period written as CSV, with compilations cached."""
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        for label, share in (("a tenth", 0.1), ("full", 1.0)):
            path, market = Path(scratch, "log.csv"), qb.make_market(cpa())
            day = pack(qb.auctionnet_day(7, round(FULL_SIZE * scale * share)))
            with log_writer(path) as append:
                append(market, day, run_day(market, qb.baseline("no_boost"), day, keep_sales=True))
            arguments = ("evaluate", f"--log={path}", "--bidders=cpa")
            if not figures:
                command(Path(scratch), *arguments)
                columns = list(read_log(path).columns.values())
            figures[f"{label}, s"], figures[f"{label}, peak GB"] = command(
                Path(scratch), *arguments
            )
        figures |= {
            "file, GB": path.stat().st_size / 1e9,
            "columns read": len(columns),
            "Arrow's scan, s": timed(lambda: _scan(path, columns), 3)[0],
        }
    return figures | {
        "full / scan": figures["full, s"] / figures["Arrow's scan, s"],
        "full / a tenth": figures["full, s"] / figures["a tenth, s"],
    }


def sweep(scale: float) -> Figures:
    """A 3 × 3 sweep of the quick size against nine commands, each side from an empty cache."""
    size = ("--flagfile=quick", f"--impressions={max(round(20_000 * scale), 500)}")
    etas, xis = ("0.5", "0.75", "0.9"), ("0.1", "1", "10")
    grid = ("sweep", *size, f"--etas={','.join(etas)}", f"--xis={','.join(xis)}")
    with tempfile.TemporaryDirectory() as scratch:
        looped, batched, other = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(3))
        together, peak = command(looped, *grid, "--novectorise")
        vectorised, _ = command(batched, *grid, "--vectorise")
        apart = sum(
            command(other, "train", *size, f"--eta={eta}", f"--xi={xi}")[0]
            for eta, xi in itertools.product(etas, xis)
        )
    return {
        "sweep, s": together,
        "sweep, peak GB": peak,
        "sweep with every operation batched, s": vectorised,
        "nine commands, s": apart,
        "sweep / nine": together / apart,
    }


def _request(policy: qb.Policy, state: ServingState, values: np.ndarray) -> list[np.ndarray]:
    return [np.asarray(x) for x in policy.offer(state, values, values)]


def serving(scale: float) -> Figures:
    """`Policy.offer` on one request with 48 candidates, from NumPy arrays back to NumPy arrays."""
    day = qb.auctionnet_day(0, 2000)
    study = qb.Study(qb.make_market(cpa(), value_units="money"), [day])
    values = (day.p_values[0] * day.advertisers.cpas).astype(np.float32)
    figures: Figures = {}
    for name in ("qboost", "qboost_budget"):
        policy = study.adopt(name, study.begin(name).state.params)
        state = policy.start_day(day.advertisers.budgets, day.advertisers.cpas, 100, values, values)
        request = functools.partial(_request, policy, state, values)
        request()
        median, slow = 1e6 * np.quantile([seconds(request) for _ in range(2000)], [0.5, 0.99])
        figures |= {f"{name}, median µs": median, f"{name}, 99th percentile µs": slow}
    return figures
