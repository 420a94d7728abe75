"""One replay of a day, as fitting and the stress test make thousands of, beside two peers.

The day has 20,000 × 48 entries, `paced` bidders, noisy estimates and the robust rule.
"""

import jax
import jax.numpy as jnp
import numpy as np

import qboost_jax as qb
from qboost_jax.boosts.dual import Descent
from qboost_jax.boosts.dual_robust import dual_robust
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.cli.benchmarks.timing import Figures, in_turns, peak_gigabytes, seconds
from qboost_jax.learning.profile import traffic_profile
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.support.tuning import ONE_THREAD, tuned_jit

IMPRESSIONS, _WIDTH, _NOISE = 20_000, 256, 0.1
_STRENGTH, _FREE, _KNEE, _SOFT_FLOOR = 32.0, 0.1, 1.1, 1.15


def _drawn(day_values: np.ndarray) -> np.ndarray:
    """Values, their estimates and quality, `[3, advertisers, impressions]`."""
    rng, values = np.random.default_rng(0), day_values.T
    estimates = values * rng.lognormal(0, _NOISE, values.shape)
    return np.array([values, estimates, rng.normal(0.75, 0.1, values.shape) * values.mean()], "f4")


@tuned_jit(ONE_THREAD)
def bare_scan(chunks: jax.Array, budgets: jax.Array) -> jax.Array:
    """Scores, the two best, spend and value. Nobody paces, and a budget ends with its chunk."""
    index = jnp.arange(len(budgets), dtype=jnp.float32)[:, None]

    def one_chunk(totals: jax.Array, chunk: jax.Array) -> tuple[jax.Array, None]:
        values, estimates, quality = chunk
        earned = _FREE + (1 - _FREE) * jnp.minimum(values / (_KNEE * estimates + 1e-20), 1)
        scores = values + quality + _STRENGTH * (estimates + quality) * earned
        scores = jnp.where((totals[0] < budgets)[:, None], scores, 0)
        best = scores.max(axis=0)
        holder = jnp.where(scores == best, index, len(index)).min(axis=0)
        second = jnp.where(index == holder, 0, scores).max(axis=0)
        winner = holder.astype(jnp.int32)
        won = jnp.take_along_axis(values, winner[None], axis=0)[0]
        return totals.at[:, winner].add(jnp.stack([won * second / (best + 1e-20), won])), None

    return jax.lax.scan(one_chunk, jnp.zeros((2, len(budgets)), jnp.float32), chunks)[0]


def _auctions(tick: np.ndarray, bidding: np.ndarray, counted: np.ndarray, out: np.ndarray) -> tuple:
    """Winners and prices under the ramp. `bidding` and `counted` are factors by advertiser."""
    values, estimates, quality = tick
    bids, whole = bidding[:, None] * values, _STRENGTH * (counted[:, None] * estimates + quality)
    knees = _KNEE * estimates + np.float32(1e-20)
    scores = np.minimum(bids / knees, 1)
    scores *= 1 - _FREE
    scores += _FREE
    scores *= whole
    scores += bids + quality
    scores[out] = -np.inf
    at = scores.argmax(axis=0), np.arange(scores.shape[1])
    scores[at] = -np.inf
    needed, bonus = scores.max(axis=0) - quality[at] - _FREE * whole[at], (1 - _FREE) * whole[at]
    least = np.maximum(needed * knees[at] / (knees[at] + bonus), needed - bonus)
    return at[0], np.minimum(np.maximum(least, _SOFT_FLOOR * estimates[at]), bids[at])


def numpy_replay(ticks: list[np.ndarray], budgets: np.ndarray) -> np.ndarray:
    """The same work in NumPy, a tick at a time, with exact budgets and both feedback loops."""
    count, totals = len(budgets), np.zeros((4, len(budgets)))  # Spend, and what `tick` holds.
    bidding, counted, out = np.ones(count, "f4"), np.ones(count, "f4"), np.zeros(count, bool)
    gone = np.cumsum([tick.shape[2] for tick in ticks])
    for tick, share in zip(ticks, gone / gone[-1], strict=True):
        while tick.shape[2] and not out.all():
            winner, price = _auctions(tick, bidding, counted, out)
            end, defaulter = len(winner), []
            for i in np.flatnonzero(totals[0] + np.bincount(winner, price, count) > budgets):
                over = (
                    totals[0, i] + np.where(winner == i, price, 0).cumsum(dtype=float) > budgets[i]
                )
                if over.any() and over.argmax() < end:
                    end, defaulter = over.argmax(), [i]
            won = (price[:end], *tick[:, winner[:end], np.arange(end)])
            totals += [np.bincount(winner[:end], amounts, count) for amounts in won]
            out[defaulter], tick = True, tick[..., end:]
        ahead = np.clip(totals[[0, 2]] / budgets - share, -0.1, 0.1)
        bidding, counted = np.minimum([bidding, counted] * np.exp(-ahead), 1).astype("f4")
    return totals


def _at(impressions: int, rounds: int) -> Figures:
    day = qb.auctionnet_day(820, impressions)
    bidders, packed = qb.make_bidders("paced", day), pack(day)
    market = qb.make_market(
        bidders, value_units="money", quality_dynamics="static", value_noise=_NOISE
    )
    descent = Descent(traffic_profile([day]))
    method = jax.device_put(dual_robust(descent, TariffKnobs()))

    def ours() -> object:
        return accounts(market, packed, run_day(market, method, packed)).revenue

    first = seconds(ours)
    figures = {"first replay, s": first, "peak GB": peak_gigabytes()}  # Before the peers' arrays.
    drawn, budgets = _drawn(day.p_values * day.advertisers.cpas), day.advertisers.budgets
    ticks = [x.copy() for x in np.split(drawn, day.counts.cumsum()[:-1], axis=2)]
    padded = np.pad(drawn, ((0, 0), (0, 0), (0, -drawn.shape[2] % _WIDTH)))
    chunks = jnp.asarray(np.moveaxis(padded.reshape(*padded.shape[:2], -1, _WIDTH), 2, 0))
    peers = {
        "bare scan": lambda: bare_scan(chunks, np.float32(budgets)),
        "NumPy": lambda: numpy_replay(ticks, budgets),
    }
    times = in_turns({"ours": ours, **peers}, rounds)
    figures |= {f"{name}, ms": 1e3 * float(np.median(each)) for name, each in times.items()}
    return figures | {f"ours / {x}": float(np.median(times["ours"] / times[x])) for x in peers}


def replay(scale: float) -> Figures:
    """The peers' draws are made beforehand. So are ours, on the smaller day."""
    size = max(round(IMPRESSIONS * scale), 480)
    usual, larger = _at(size, 41), _at(10 * size, 9)
    return usual | {f"10× the day: {name}": x for name, x in larger.items()}
