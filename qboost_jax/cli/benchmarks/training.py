"""Speed and memory of training: a whole day, what sampling gradients changes, and scaling."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable

import numpy as np

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.cli.benchmarks.problem import layers, make_problem
from qboost_jax.cli.benchmarks.step import TICK, best_chunk
from qboost_jax.cli.benchmarks.timing import (
    HAS_TORCH,
    Figures,
    in_turns,
    peak_gigabytes,
    seconds,
    timed,
)
from qboost_jax.evaluation.intervals import half_width
from qboost_jax.market.auctionnet import FULL_SIZE

_SEEDS = 3


def floors(scale: float) -> Figures:
    """The least that a day's traffic could take here. `step` has the network's own floor."""
    return {"a day's normals in NumPy, s": normals_seconds(scale)}


def normals_seconds(scale: float) -> float:
    return timed(lambda: np.random.default_rng().standard_normal(round(24e6 * scale)))[0]


def _study(days: int, impressions: float, advertisers: int = 48, seed: int = 0) -> qb.Study:
    market = qb.make_market(cpa(), seed=seed, quality_dynamics="static")
    return qb.Study(market, qb.AuctionNetDays(range(days), round(impressions), advertisers))


def _day_seconds(study: qb.Study) -> tuple[float, float]:
    """The median time of a training day after the first, and what the first took beyond that."""
    days = study.train("qboost")
    first, *later = (seconds(lambda: next(days)) for _ in study.days)
    return float(np.median(later)), max(first - float(np.median(later)), 0)


def day(scale: float) -> Figures:
    """A training day, traffic included, with a sample of each tick's gradients and with all."""
    sampled = _study(7, FULL_SIZE * scale)
    studies = {"sampled": sampled, "exact": dataclasses.replace(sampled, gradient_impressions=0)}
    figures = {"ours, compile s": _day_seconds(_study(3, FULL_SIZE * scale))[1]}
    figures["ours, peak GB"] = peak_gigabytes()
    actions: dict[str, Callable[[], object]] = {}
    for name, study in studies.items():
        actions[f"ours, {name}"] = functools.partial(next, study.train("qboost"))
        if HAS_TORCH:
            actions[f"PyTorch, {name}"] = _torch_day(study)
    times = in_turns(actions, len(sampled.days) // 2)
    figures |= {f"{name}, s": float(np.median(each)) for name, each in times.items()}
    for name in studies if HAS_TORCH else ():
        ratios = times[f"PyTorch, {name}"] / times[f"ours, {name}"]
        figures[f"PyTorch / ours, {name}"] = float(np.median(ratios))
    return figures


def _torch_day(study: qb.Study) -> Callable[[], None]:
    from qboost_jax.cli.benchmarks.torch_version import Trainer

    weights, days = layers(study.begin("qboost").state.params.weights), iter(study.days)
    first = study.days[0]
    p_values = next(first.ticks()).p_values[:TICK]
    problem = make_problem(p_values, first.advertisers.cpas, np.random.default_rng(0))
    trainer = functools.partial(Trainer, weights, sampled=study.gradient_impressions)
    chunk = best_chunk(lambda width: functools.partial(trainer(width).step, problem), TICK)
    chosen = trainer(chunk)
    return lambda: chosen.day(next(days))


def sampling(scale: float) -> Figures:
    """What gradients from 256 impressions a tick save and lose, against those from all."""
    unseen = qb.AuctionNetDays(range(501, 504), round(FULL_SIZE * scale))
    results: dict[str, list[tuple[float, float]]] = {"sampled": [], "exact": []}
    for seed, name in itertools.product(range(_SEEDS), results):
        study = _study(12, FULL_SIZE * scale, seed=seed)
        study.gradient_impressions *= name == "sampled"
        days, took = study.train("qboost"), []
        for _ in study.days:
            started, progress = time.perf_counter(), next(days)
            took.append(time.perf_counter() - started)
        method = study.adopt("qboost", progress.state.params).method
        row = qb.summarise(qb.evaluate({name: method}, study.market, unseen))[name]
        results[name].append((float(np.median(took)), 100 * row["efficiency"]))
    (quick, rough), (slow, full) = (np.transpose(each) for each in results.values())
    return {
        "a day with exact gradients / sampled": float(np.median(slow / quick)),
        "efficiency after 12 days, sampled, %": float(rough.mean()),
        "efficiency after 12 days, exact, %": float(full.mean()),
        f"95% half-width of the difference over {_SEEDS} seeds, points": half_width(rough - full)
        or 0,
    }


def scaling(scale: float) -> Figures:
    """A training day of 200,000 × 48, against ten times the impressions or the advertisers."""
    size = 200_000 * scale
    base, longer, wider = (
        _day_seconds(_study(days, impressions, advertisers))[0]
        for days, impressions, advertisers in ((8, size, 48), (4, 10 * size, 48), (3, size, 480))
    )
    return {
        "base, s": base,
        "10× impressions / base": longer / base,
        "10× advertisers / base": wider / base,
    }
