"""The start of a day, and the opening and closing of each tick."""

import jax
import jax.numpy as jnp

from qboost_jax.auction.budgets import Total
from qboost_jax.auction.candidate_budgets import NEVER
from qboost_jax.bidders.base import Ledger, Today, View
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.context import Context, News, before_the_day, open_next
from qboost_jax.market import estimates, quality
from qboost_jax.market.blocks import Summary, Terms
from qboost_jax.market.chunk import Live
from qboost_jax.market.panels import Panel
from qboost_jax.market.rules import Market
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Node, Tree

_SIT_OUT_BELOW = 0.1  # Of a full-size budget, under the `tick` rule.


class DayState(Node):
    """Everything that changes during a day."""

    live: Live
    scores: jax.Array  # [n] of quality
    history: Ledger  # [ticks, ...]
    running: Today | None
    context: Context
    traffic: estimates.Traffic  # of the open tick, as it will be known once it is over
    bidder: Tree

    @property
    def spent(self) -> Total:
        return self.live.spent

    @property
    def method(self) -> Tree:
        return self.live.method


def _blank_tally(advertisers: int) -> Ledger:
    scalars = ("impressions", "least_cost", "gamma", "faults")
    shapes = {name: () if name in scalars else advertisers for name in Ledger.__annotations__}
    return Ledger(**{name: jnp.zeros(shape, jnp.float32) for name, shape in shapes.items()})


def in_force(market: Market, terms: Terms) -> Terms:
    """A day's terms with the budgets that this market gives, as its advertisers declare them."""
    true = terms.budgets * market.budget_factor
    if (declared := market.declared) is None:
        return terms._replace(budgets=true)
    budgets = true * declared.budgets
    stops = jnp.where(declared.stop_at_truth, jnp.minimum(budgets, true), budgets)
    return terms._replace(budgets=budgets, cpas=terms.cpas * declared.cpas, stops=stops)


def view(terms: Terms, state: DayState, tick: jax.Array, p_value_sums: jax.Array) -> View:
    """The advertisers' view as `tick` opens."""
    impressions = jnp.asarray(terms.counts).at[tick].get(mode="fill", fill_value=0)
    return View(
        tick=tick,
        budgets=terms.budgets,
        cpas=terms.cpas,
        categories=terms.categories,
        remaining=state.spent.left_of(terms.budgets),
        impressions=impressions,
        mean_p_values=p_value_sums / jnp.maximum(impressions, 1),
        size=terms.size,
        history=state.history,
        running=state.running,
        bid_levels=terms.bid_levels,
    )


def _with_bidders(market: Market, state: DayState, bidder: Tree) -> DayState:
    live = state.live.replace(bidder=bidder) if market.bidder.values else state.live
    return state.replace(live=live, bidder=bidder)


def start_day(market: Market, method: BoostMethod, terms: Terms) -> DayState:
    """The state before the first tick."""
    terms = in_force(market, terms)
    zeros = jnp.zeros_like(terms.budgets)
    tally = _blank_tally(len(zeros))
    sparsity = terms.sparsity if method.takes_candidates else None
    context = before_the_day(
        terms.budgets, terms.cpas, len(terms.counts), market.money_units, sparsity,
        market.rank_scale(terms.log_weights), terms.most_slots is not None,
    )  # fmt: skip
    if market.declared is not None and (seen := market.declared.seen_pausing) is not None:
        context = context.replace(pauses=jnp.where(seen, terms.spendable, terms.budgets))
    state = DayState(
        live=Live(
            spent=Total(zeros, zeros),
            drift=zeros,
            cutoffs=jnp.full(len(zeros), NEVER, jnp.int32),
            lowest_ratio=jnp.float32(jnp.inf),
            tally=tally,
            method=method.init(method.params, context),
            chances=None if market.bidder.chances is None else zeros,
        ),
        scores=zeros + quality.TOP_SCORE,
        history=pytrees.zeros(tally, len(terms.counts)),
        running=Today(zeros, zeros, zeros) if terms.sparsity else None,
        context=context,
        traffic=estimates.Traffic(jnp.float32(0), zeros, zeros),
        bidder=(),
    )
    opening = view(terms, state, jnp.int32(0), zeros)
    return _with_bidders(market, state, market.bidder.init(market.bidder.params, opening))


def open_tick(
    market: Market,
    method: BoostMethod,
    terms: Terms,
    state: DayState,
    tick: jax.Array,
    summary: Summary,
) -> DayState:
    """Bidders pick their multipliers, and the method plans the tick."""
    now, live = view(terms, state, tick, summary.p_values), state.live
    bidder, multipliers = market.bidder.step(market.bidder.params, state.bidder, now)
    gamma = jnp.where(jnp.isinf(live.lowest_ratio), 0, live.lowest_ratio)

    per_conversion = market.value_per_conversion(terms.cpas)
    ranked_quality = method.weighed(quality.tick_quality(market, terms, summary, state.scores))
    traffic = estimates.Traffic(
        impressions=now.impressions,
        mean_values=estimates.scaled(
            per_conversion * now.mean_p_values,
            estimates.bias(market, terms, jnp.arange(len(terms.cpas))),
        ),
        mean_quality=ranked_quality / jnp.maximum(now.impressions, 1),
    )
    value_won = per_conversion * now.today.estimated_conversions
    expected = estimates.forecast(market, terms, tick, summary, traffic, state.traffic)
    context = open_next(state.context, News(now.remaining, value_won, gamma, *expected), market.eta)
    can_afford = live.payable(terms.spendable) >= _SIT_OUT_BELOW * terms.size
    in_market = jnp.where(market.hard_budgets, live.cutoffs == NEVER, can_afford)
    live = live.replace(
        cutoffs=jnp.where(in_market, NEVER, 0).astype(jnp.int32),
        tally=_blank_tally(len(terms.cpas)).replace(
            impressions=now.impressions,
            p_values=summary.p_values,
            scores=state.scores,
            multipliers=jnp.broadcast_to(multipliers, terms.cpas.shape).astype(jnp.float32),
            gamma=gamma,
        ),
        method=method.begin_tick(method.params, live.method, context),
    )
    if market.bidder.chances is not None:
        chances = market.bidder.chances(market.bidder.params, bidder, now)
        live = live.replace(chances=jnp.broadcast_to(chances, terms.cpas.shape).astype(jnp.float32))
    return _with_bidders(market, state.replace(live=live, context=context, traffic=traffic), bidder)


def close_tick(market: Market, method: BoostMethod, state: DayState, panel: Panel) -> DayState:
    """Moves the quality scores and completes the tick's totals. `panel` shows the day's columns."""
    live, scores = state.live, state.scores
    if panel.advertisers is not None and market.bidder.is_uniform:
        live = live.replace(
            tally=live.tally.replace(bids=live.tally.multipliers * live.tally.reach)
        )
    if panel.quality is None:
        scores = quality.next_scores(market, scores, live.tally.score_change)
    return state.replace(
        live=live.replace(method=method.end_tick(method.params, live.method, state.context)),
        scores=scores,
        running=state.running and jax.tree.map(jnp.add, state.running, Today.of(live.tally)),
    )
