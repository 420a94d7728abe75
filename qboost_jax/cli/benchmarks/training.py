"""Speed and memory of training: one exact step, a whole day, and how they scale."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.boosts.network import BoostNetwork, init_network
from qboost_jax.cli.benchmarks import plain_jax
from qboost_jax.cli.benchmarks.agreement import disagreement
from qboost_jax.cli.benchmarks.problem import Problem, layers, make_problem
from qboost_jax.cli.benchmarks.timing import HAS_TORCH, Figures, peak_gigabytes, seconds, timed
from qboost_jax.market.auctionnet import FULL_SIZE
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import Day, Tick

TICK = 10_240


def _one_tick(scale: float) -> tuple[Day, Problem]:
    day, size = qb.auctionnet_day(0), max(round(TICK * scale), 64)
    p_values = next(day.ticks()).p_values[:size]
    alone = dataclasses.replace(day, counts=np.array([size]), ticks=lambda: iter([Tick(p_values)]))
    return alone, make_problem(p_values, day.advertisers.cpas, np.random.default_rng(0))


def step(scale: float) -> Figures:
    """Every impression's gradient, dropout, the update and the clearing, in each version."""
    day, problem = _one_tick(scale)
    study, packed = qb.Study(qb.make_market(cpa()), [day], gradient_impressions=0), pack(day)
    method = study.learner("qboost").explorer(
        study.market, study.begin("qboost").state, packed.terms
    )
    ours, compiling = timed(lambda: run_day(study.market, method, packed), 15)
    figures = {
        "ours, ms": 1e3 * ours,
        "ours, compile s": compiling,
        "ours, peak GB": peak_gigabytes(),
    }

    weights = layers(init_network(jax.random.key(0)))
    state, on_device = plain_jax.OPTIMISER.init(weights), jax.device_put(problem)
    plain, compiling = timed(
        lambda: plain_jax.step(weights, state, on_device, jax.random.key(1)), 7
    )
    figures |= {
        "plain JAX, ms": 1e3 * plain,
        "plain JAX, compile s": compiling,
        "plain JAX / ours": plain / ours,
    }
    if HAS_TORCH:
        from qboost_jax.cli.benchmarks.torch_version import Trainer

        trainer = Trainer(weights)
        theirs, _ = timed(lambda: trainer.step(problem), 7)
        figures |= {"PyTorch, ms": 1e3 * theirs, "PyTorch / ours": theirs / ours}
    differences = disagreement(problem, HAS_TORCH)
    return figures | {f"{name}, relative difference": x for name, x in differences.items()}


def floors(scale: float) -> Figures:
    """The least that the network's arithmetic and a day's normals could take here."""
    square = jnp.ones((2048, 2048))
    multiply = jax.jit(jnp.matmul)
    throughput = 2 * len(square) ** 3 / timed(lambda: multiply(square, square))[0]
    widths = (4, *BoostNetwork().hidden, 1)
    forward = 2 * 48 * TICK * scale * sum(np.multiply(widths[:-1], widths[1:]))
    return {
        "matrix multiply, GFLOP/s": throughput / 1e9,
        "one step's products (forward and backward), ms": 3e3 * forward / throughput,
        "a day's normals in NumPy, s": normals_seconds(scale),
    }


def normals_seconds(scale: float) -> float:
    return timed(lambda: np.random.default_rng().standard_normal(round(24e6 * scale)))[0]


def _study(days: int, impressions: float, advertisers: int = 48) -> qb.Study:
    market = qb.make_market(cpa(), quality_dynamics="static")
    return qb.Study(market, qb.AuctionNetDays(range(days), round(impressions), advertisers))


def _day_seconds(study: qb.Study) -> tuple[float, float]:
    """The median time of a training day after the first, and what the first took beyond that."""
    days = study.train("qboost")
    first, *later = (seconds(lambda: next(days)) for _ in study.days)
    return float(np.median(later)), max(first - float(np.median(later)), 0)


def day(scale: float) -> Figures:
    """A training day with default settings, traffic generation included."""
    ours, compiling = _day_seconds(_study(4, FULL_SIZE * scale))
    figures = {
        "ours, s": ours,
        "ours, compile s": compiling,
        "peak after 4 days, GB": peak_gigabytes(),
    }
    sampled = _study(12, FULL_SIZE * scale)
    exact = dataclasses.replace(sampled, gradient_impressions=0)
    sampled.train_fully("qboost")
    figures["peak after 12 more, GB"] = peak_gigabytes()
    figures["with exact gradients, s"] = seconds(lambda: exact.train_fully("qboost")) / len(
        exact.days
    )
    trained = {"sampled": sampled.method("qboost"), "exact": exact.method("qboost")}
    unseen = qb.AuctionNetDays(range(501, 504), round(FULL_SIZE * scale))
    for name, row in qb.summarise(qb.evaluate(trained, exact.market, unseen)).items():
        figures[f"efficiency after 12 days, {name} gradients, %"] = 100 * row["efficiency"]
    if HAS_TORCH:
        from qboost_jax.cli.benchmarks.torch_version import Trainer

        trainer = Trainer(layers(init_network(jax.random.key(0))))
        theirs = seconds(lambda: trainer.day(exact.days[0]))
        figures |= {"PyTorch, s": theirs, "PyTorch / ours": theirs / ours}
    return figures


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
