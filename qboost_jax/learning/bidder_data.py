"""Training data for the learned bidders, from the simulator or from a replayed log."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Ledger, View
from qboost_jax.bidders.cpa import logged
from qboost_jax.bidders.features import IMPRESSIONS, MEAN_P_VALUE, TICKS_LEFT, features
from qboost_jax.bidders.offline.data import Transitions, reward
from qboost_jax.bidders.offline.explorer import explorer
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.uniform import no_boost, uniform_tuned
from qboost_jax.market.blocks import Terms, stream
from qboost_jax.market.day import run_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day, Tick
from qboost_jax.support import draws
from qboost_jax.support.precision import in_float32

#: Boosts on successive simulated days, in units of bids, so that the logs hold low prices too.
_BOOSTS = (0.0, 0.0, 0.0, 0.0, 0.3, 1.0, 0.0, 4.0)


@in_float32
@jax.jit
def _day_features(terms: Terms, history: Ledger) -> jax.Array:
    """`[ticks, advertisers, 16]`: what each advertiser saw as each tick opened."""
    spent_before = history.spend.cumsum(axis=0) - history.spend

    def at(tick: jax.Array) -> jax.Array:
        count = history.impressions[tick]
        mean_p_values = history.p_values[tick] / jnp.maximum(count, 1)
        who = (terms.budgets, terms.cpas, terms.categories, terms.budgets - spent_before[tick])
        return features(View(tick, *who, count, mean_p_values, terms.size, history))

    return jax.vmap(at)(jnp.arange(len(terms.counts)))


def day_transitions(terms: Terms, history: Ledger) -> Transitions:
    """One row for each tick in which an advertiser was still in the market."""
    states, day = np.asarray(_day_features(terms, history)), jax.device_get(history)
    live = day.reach > 0
    rewards = reward(day.expected_conversions, day.spend, np.asarray(terms.cpas)) / terms.size
    done = live[::-1].cumsum(axis=0)[::-1] == 1
    next_states = np.where(done[..., None], states, np.roll(states, -1, axis=0))
    own = (np.broadcast_to(x, live.shape) for x in (terms.cpas, terms.budgets / terms.size))
    columns = (states, day.bids / np.where(live, day.reach, 1), rewards, next_states, done, *own)
    return Transitions(*(column[live].astype(np.float32) for column in columns))


def _joined(parts: Iterable[Transitions]) -> Transitions:
    return Transitions._make(map(np.concatenate, zip(*parts, strict=True)))


def simulated_transitions(market: Market, days: Iterable[Day]) -> Transitions:
    """Plays `days` with exploring bidders."""
    parts, market = [], market.with_whole_books()
    for index, day in enumerate(days):
        packed = stream(day)
        bidder = explorer(draws.fold(market.seed_for("learning"), index))
        unit = 1.0 if market.money_units else float(day.advertisers.cpas.mean())
        method = uniform_tuned(Knobs(strength=unit * _BOOSTS[index % len(_BOOSTS)]))
        run = run_day(market.replace(bidder=bidder), method, packed)
        parts.append(day_transitions(packed.terms, run.state.history))
    return _joined(parts)


def logged_transitions(market: Market, days: Iterable[Day]) -> Transitions:
    """Replays a log's own bids through `market`'s auction, without boosts."""
    replay = market.with_whole_books().replace(bidder=logged())
    return _joined(
        day_transitions(day.terms, run_day(replay, no_boost(), day).state.history)
        for day in map(stream, days)
    )


def day_like(data: Transitions, day: Day) -> Day:
    """A generated day with the CPAs, budgets, mean pValue and volumes that `data` has."""
    assert data.cpas is not None and data.budgets is not None
    states, impressions = np.asarray(data.states, np.float64), day.counts.sum()
    pairs = np.unique(np.array([data.cpas, data.budgets], np.float64), axis=1)
    spread = np.linspace(0, pairs.shape[1] - 1, len(day.advertisers.names)).round().astype(int)
    cpas, budgets = pairs[:, spread]
    steps = (states - data.next_states)[:, TICKS_LEFT]
    ticks = 1 / np.median(steps[steps > 0]) if (steps > 0).any() else len(day.counts)
    volume = max(states[:, IMPRESSIONS].mean(), 1)
    factor = states[:, MEAN_P_VALUE].mean() / day.mean_p_values.mean() or 1
    return dataclasses.replace(
        day,
        advertisers=day.advertisers._replace(
            cpas=cpas, budgets=budgets * impressions / (ticks * volume)
        ),
        mean_p_values=factor * day.mean_p_values,
        size=day.counts.mean() / volume,
        ticks=lambda: (Tick(np.minimum(factor * tick.p_values, 1)) for tick in day.ticks()),
    )
