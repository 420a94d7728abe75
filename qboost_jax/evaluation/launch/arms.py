"""Two methods in one market, each on its own requests, and what each arm comes to."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.candidates import of_rows
from qboost_jax.auction.clearing import of_winner
from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, takes_candidates
from qboost_jax.market import quality
from qboost_jax.market.blocks import Chunk, Packed, Terms
from qboost_jax.market.chunk import Sales
from qboost_jax.market.day import Run, as_read_by
from qboost_jax.market.panels import Panel
from qboost_jax.market.rules import Market
from qboost_jax.support import draws, pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree

METRICS = ("revenue", "value", "quality")
#: What is added up for each arm. `variance` is that of the value, if conversions are drawn.
TOTALS = (*METRICS, "variance", "requests")


class Assignment(NamedTuple):
    chances: Any  # [ticks] of each request to be treated
    seed: Any  # []

    def treats(self, tick: jax.Array, positions: jax.Array) -> jax.Array:
        return draws.uniform(draws.fold(self.seed, tick, positions)) < self.chances[tick]


class _Arms(NamedTuple):
    methods: tuple[BoostMethod, BoostMethod]  # the treated arm's, and the control's
    assignment: Assignment


def _context_for(method: BoostMethod, context: Context) -> Context:
    weighed = {x: method.weighed(getattr(context, x)) for x in ("mean_quality", "quality_scale")}
    return context.replace(**weighed)


def _lots_for(method: BoostMethod, lots: Lots) -> Lots:
    return lots.replace(quality=method.weighed(lots.quality))


def _init(arms: _Arms, context: Context) -> Tree:
    return [x.init(x.params, context) for x in arms.methods]


def _on_tick(event: str, arms: _Arms, states: Tree, context: Context) -> Tree:
    both = zip(arms.methods, states, strict=True)
    return [getattr(x, event)(x.params, own, _context_for(x, context)) for x, own in both]


@takes_candidates
def _observe(arms: _Arms, states: Tree, context: Context, cleared: Cleared) -> Tree:
    def seen(method: BoostMethod, state: Tree) -> Tree:
        own = cleared.replace(lots=_lots_for(method, cleared.lots))
        return method.observe(method.params, state, _context_for(method, context), own)

    return list(map(seen, arms.methods, states))


def _step(arms: _Arms, states: Tree, context: Context, lots: Lots) -> RampOffer:
    def offer(method: BoostMethod, state: Tree) -> RampOffer:
        own = _lots_for(method, lots)
        made = RampOffer(*method.step(method.params, state, _context_for(method, context), own))
        return made._replace(boosts=made.boosts + (own.quality - lots.quality))

    width, positions = lots.values.shape[1], lots.positions
    positions = lots.index * width + jnp.arange(width) if positions is None else positions
    either = functools.partial(jnp.where, arms.assignment.treats(lots.tick, positions))
    return jax.tree.map(either, *map(offer, arms.methods, states))


_BEGIN, _END = (functools.partial(_on_tick, event) for event in ("begin_tick", "end_tick"))
_STEP_ON_LISTS = takes_candidates(functools.partial(_step))


def split(treated: BoostMethod, control: BoostMethod, assignment: Assignment) -> BoostMethod:
    """As on a live platform, both learn what each campaign has won and spent in the two arms."""
    step = _STEP_ON_LISTS if treated.takes_candidates and control.takes_candidates else _step
    return BoostMethod(_init, step, _Arms((treated, control), assignment), _BEGIN, _observe, _END)


@in_float32
@jax.jit
def _by_chunk(
    market: Market, terms: Terms, scores: jax.Array, assignment: Assignment, block: Tree
) -> jax.Array:
    """`[chunks, arms, TOTALS]`, of a block's chunks and their sales."""

    def of_panel(chunk: Chunk, panel: Panel, sales: Sales) -> jax.Array:
        place, cpas = quality.place_of(chunk, panel), of_rows(terms.cpas, panel.advertisers)
        goods = quality.goods_in(market, terms, chunk, panel, scores[chunk.tick])
        worth = cpas * goods.p_values
        won = (of_winner(x, sales.winner) for x in (worth, goods.quality, cpas * worth))
        sold = (market.auction.exposure * jnp.stack([sales.price, *won])).sum(axis=1)
        amounts = jnp.vstack([sold, jnp.ones_like(sold[0])])
        is_request = (place.positions < terms.counts[chunk.tick]) & (chunk.chunks > 0)
        treated = assignment.treats(chunk.tick, place.positions)
        return jnp.where(is_request & jnp.stack([treated, ~treated])[:, None], amounts, 0).sum(2)

    def of_chunk(both: tuple[Chunk, list[Sales]]) -> jax.Array:
        chunk, sales = both
        return jnp.stack([*map(functools.partial(of_panel, chunk), chunk.panels, sales)]).sum(0)

    return jax.lax.map(of_chunk, block)


def totals(market: Market, method: BoostMethod, day: Packed, run: Run) -> np.ndarray:
    """`[arms, TOTALS]` of a run of `split` that kept its sales. Values are true ones, in money."""
    day = as_read_by(method, day)
    shared = (market.replace(bidder=None), day.terms_on_device, run.state.history.scores)
    assignment = pytrees.as_arrays(method.params.assignment)
    blocks = zip(day.blocks, run.sales, strict=True)
    each = [_by_chunk(*shared, assignment, (block.chunks, sales)) for block, sales in blocks]
    return np.concatenate(each, dtype=np.float64).sum(axis=0)
