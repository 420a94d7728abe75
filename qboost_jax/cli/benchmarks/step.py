"""One exact training step: ours, the same work in plain JAX and PyTorch, and its products."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.boosts.network import FEATURES, BoostNetwork
from qboost_jax.cli.benchmarks import machine, plain_jax
from qboost_jax.cli.benchmarks.agreement import disagreement
from qboost_jax.cli.benchmarks.problem import Problem, layers, make_problem
from qboost_jax.cli.benchmarks.timing import HAS_TORCH, Figures, in_turns, peak_gigabytes, timed
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import Day, Tick
from qboost_jax.support.pytrees import Tree

TICK = 10_240
CHUNKS = (128, 256, 512, 1024, 2048, TICK)  # Each peer gets the one that suits it.
_TRAINING_DAYS = 10


def _one_tick(scale: float) -> tuple[Day, Problem]:
    day, size = qb.auctionnet_day(0), max(round(TICK * scale), 64)
    p_values = next(day.ticks()).p_values[:size]
    alone = dataclasses.replace(day, counts=np.array([size]), ticks=lambda: iter([Tick(p_values)]))
    return alone, make_problem(p_values, day.advertisers.cpas, np.random.default_rng(0))


def best_chunk(run: Callable[[int], Callable[[], object]], impressions: int) -> int:
    """The width at which a peer is fastest, among those that divide a tick."""
    widths = {math.gcd(chunk, impressions) for chunk in CHUNKS} if impressions >= CHUNKS[0] else ()
    times = in_turns({str(width): run(width) for width in widths or [impressions]}, 3)
    return int(min(times, key=lambda width: np.median(times[width])))


def _torch_step(weights: Tree, problem: Problem, chunk: int) -> Callable[[], object]:
    from qboost_jax.cli.benchmarks.torch_version import Trainer

    trainer = Trainer(layers(weights), chunk)
    trainer.optimiser.param_groups[0]["lr"] = 0  # Every repeat then has the same work, like ours.
    return functools.partial(trainer.step, problem)


def _plain_step(weights: Tree, problem: Problem, chunk: int) -> Callable[[], object]:
    inputs = (layers(weights), plain_jax.OPTIMISER.init(layers(weights)), problem)
    return functools.partial(plain_jax.step, *jax.device_put(inputs), jax.random.key(1), chunk)


def step(scale: float) -> Figures:
    """A tick's auctions without dropout, every impression's gradient with it, and the update.

    A trained network passes gradient to more entries than a fresh one, so both are timed.
    """
    day, problem = _one_tick(scale)
    study, packed = qb.Study(qb.make_market(cpa()), [day], gradient_impressions=0), pack(day)
    fresh = study.learner("qboost").explorer(
        study.market, study.begin("qboost").state, packed.terms
    )
    figures = {"ours, compile s": timed(lambda: run_day(study.market, fresh, packed), 1)[1]}
    figures["ours, peak GB"] = peak_gigabytes()
    days = qb.AuctionNetDays(range(_TRAINING_DAYS), max(round(20_000 * scale), 48))
    learned = dataclasses.replace(study, days=days).policy("qboost").params
    networks = {"": fresh.params.params, ", trained": jax.device_put(learned)}

    actions, peers = machine.probes(), {"plain JAX": _plain_step}
    if HAS_TORCH:
        peers["PyTorch"] = _torch_step
    for label, params in networks.items():
        method = fresh.replace(params=fresh.params.replace(params=params))
        actions[f"ours{label}"] = functools.partial(run_day, study.market, method, packed)
    for name, peer in peers.items():
        first = functools.partial(peer, networks[""].weights, problem)
        figures[f"{name}, best chunk"] = chunk = best_chunk(first, len(problem.values))
        actions |= {name + label: peer(x.weights, problem, chunk) for label, x in networks.items()}
    with machine.watching_the_host() as host:
        times = in_turns(actions, 11)

    for label in networks:
        figures |= {f"{x}{label}, ms": 1e3 * np.median(times[x + label]) for x in ("ours", *peers)}
        for name in peers:
            ratios = times[name + label] / times[f"ours{label}"]
            for which, ratio in {"": np.median, ", lowest": min, ", highest": max}.items():
                figures[f"{name} / ours{label}{which}"] = ratio(ratios)  # type: ignore[operator]
    found = machine.findings(times)
    widths = (FEATURES, *BoostNetwork().hidden, 1)
    forward = 2 * problem.values.size * sum(np.multiply(widths[:-1], widths[1:]))
    products = 3e-6 * forward / found["machine: matrix multiply, GFLOP/s"]
    figures["products (forward and backward), ms"] = products
    figures["ours / products"] = figures["ours, ms"] / products
    differences = disagreement(problem, HAS_TORCH)
    figures |= {f"{name}, relative difference": x for name, x in differences.items()}
    return {name: float(x) for name, x in figures.items()} | found | host
