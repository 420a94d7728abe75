"""Boosts, auctions and books one chunk of impressions, in either layout."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.budgets import Total, clear_within_budgets, payable
from qboost_jax.auction.candidate_budgets import NEVER, Auctions, clear_candidates
from qboost_jax.auction.candidates import add_rows, holders_of, look_up, of_rows
from qboost_jax.auction.clearing import Outcome, of_winner, per_advertiser
from qboost_jax.auction.offers import spelled_out
from qboost_jax.bidders.base import Ledger, Sight
from qboost_jax.boosts.base import BoostMethod, Cleared, Lots
from qboost_jax.boosts.context import Context
from qboost_jax.market import estimates, quality
from qboost_jax.market.blocks import Block, Chunk, Terms
from qboost_jax.market.panels import Panel
from qboost_jax.market.quality import Goods, Place
from qboost_jax.market.rules import Market
from qboost_jax.support import draws, pytrees
from qboost_jax.support.pytrees import Node, Tree

#: New values for some fields of a `Ledger`.
Booked: TypeAlias = dict[str, jax.Array]


class Live(Node):
    """What changes from chunk to chunk."""

    spent: Total  # [n]
    drift: jax.Array  # [n] exact spend less `spent`, whose dense chunks are summed in float32
    cutoffs: jax.Array  # [n] the first impression of the open tick that each sits out, or `NEVER`
    lowest_ratio: jax.Array  # [] of bid to value; inf before any
    tally: Ledger  # of the open tick
    method: Tree
    chances: jax.Array | None = None  # [n] of entering a request, where bidders throttle
    bidder: Tree = None  # the bidders' state, if their `values` need it

    def payable(self, budgets: jax.Array) -> jax.Array:
        return payable(budgets, self.spent) - self.drift


class Sales(NamedTuple):
    """One panel's sales, `[slots, impressions]`."""

    winner: jax.Array  # its row
    price: jax.Array
    exposed: jax.Array
    converted: jax.Array
    in_market: jax.Array  # [rows, impressions]
    active: jax.Array  # likewise: was in the market, and bid
    bids: jax.Array | None = None  # likewise, for bidders with `values`


def blank_sales(market: Market, block: Block) -> list[Sales]:
    """Room for a block's sales."""

    def blank(chunks: int, rows: int, width: int) -> Sales:
        shapes = [(chunks, market.auction.slots, width)] * 4 + [(chunks, rows, width)] * 2
        kinds = (np.int32, np.float32, bool, bool, bool, bool)
        sales = [np.zeros(market.eta.shape + s, k) for s, k in zip(shapes, kinds, strict=True)]
        return Sales._make([*sales, market.bidder.values and np.zeros_like(sales[-1], np.float32)])

    return [blank(*panel.p_values.shape) for panel in block.chunks.panels]


class Entered(NamedTuple):
    """A panel as the method is shown it, and the bids that it is not."""

    place: Place
    goods: Goods
    errors: jax.Array | None
    lots: Lots
    bids: jax.Array
    bidding: jax.Array


def _enters(market: Market, terms: Terms, place: Place, chances: jax.Array) -> jax.Array:
    """Whether each entry's advertiser takes part. Nothing is drawn where none throttles."""

    def drawn() -> jax.Array:
        bits = place.bits(market.seed_for("throttling"), terms, place.advertisers)
        return draws.uniform(bits) < chances

    return jax.lax.cond((chances < 1).any(), drawn, lambda: jnp.ones_like(jax.eval_shape(drawn)))


def enter(
    market: Market, method: BoostMethod, terms: Terms, live: Live, chunk: Chunk, panel: Panel
) -> Entered:
    place = quality.place_of(chunk, panel)
    tally = live.tally
    own = [of_rows(x, panel.advertisers) for x in (terms.cpas, tally.scores, tally.multipliers)]
    money_per_value = None
    if panel.advertisers is not None:
        own = pytrees.in_memory(own, chunk.tick >= 0)
        money_per_value = jnp.where(market.money_units, 1, own[0])
    cpas, scores, multipliers = own
    goods = quality.goods(market, terms, place, panel, cpas, scores)
    errors = estimates.errors(market, terms, place, panel)
    lots = Lots(
        values=estimates.scaled(goods.values, errors),
        quality=method.weighed(goods.quality),
        present=goods.present,
        tick=chunk.tick,
        index=chunk.part,
        chunks=chunk.chunks,
        advertisers=panel.advertisers,
        positions=panel.positions,
        sampled_from=chunk.sampled_from,
        found_money=money_per_value,
        chunk_width=sum(each.p_values.shape[1] for each in chunk.panels),
        conditions=market.conditions(panel.rules),
    )
    values = goods.p_values
    if (bidder := market.bidder).values is not None:
        sight = Sight(values, estimates.scaled(values, errors), panel.advertisers)
        values = jnp.maximum(bidder.values(bidder.params, live.bidder, sight), 0)
    bids = multipliers * values
    if bidder.logged and panel.bids is not None:
        bids = panel.bids
    bidding = goods.present & ~jnp.isnan(bids)
    if live.chances is not None:
        bidding &= _enters(market, terms, place, of_rows(live.chances, panel.advertisers))
    return Entered(place, goods, errors, lots, bids, bidding)


def offer(method: BoostMethod, context: Context, live: Live, entered: Entered) -> Auctions:
    lots = entered.lots
    made = method.step(method.params, live.method, context, lots)
    boosts, reserves, ramp = spelled_out(made, lots.values.shape)
    return Auctions(
        entered.bids, lots.quality, boosts, reserves, entered.bidding, ramp, lots.advertisers,
        entered.place.positions, lots.conditions,
    )  # fmt: skip


def limit_of(market: Market, terms: Terms, live: Live) -> jax.Array:
    """What each advertiser may still be charged."""
    return jnp.where(market.hard_budgets, live.payable(terms.spendable), jnp.inf)


def pay(live: Live, spend: jax.Array, exact_spend: jax.Array) -> Live:
    """Charges a dense chunk."""
    return live.replace(
        spent=live.spent.plus(spend),
        drift=live.drift + (exact_spend - spend),
        tally=live.tally.replace(spend=live.tally.spend + spend),
    )


def _clear_dense(
    market: Market, terms: Terms, live: Live, auctions: Auctions
) -> tuple[Live, list[Outcome], list[jax.Array]]:
    width, in_market = len(auctions.positions), live.cutoffs == NEVER
    bidding = auctions.bidding & in_market[:, None]
    auction = market.auction.under(auctions.conditions)
    outcome, spend, cutoff, exact_spend = clear_within_budgets(
        *auctions[:4], bidding, limit_of(market, terms, live), auction, auctions.ramp
    )
    cutoffs = jnp.where(cutoff < width, auctions.positions[0] + cutoff, live.cutoffs)
    live = pay(live, spend, exact_spend).replace(cutoffs=cutoffs)
    return live, [outcome], [bidding & (jnp.arange(width) < cutoff[:, None])]


def _clear_candidates(
    market: Market, terms: Terms, live: Live, auctions: list[Auctions]
) -> tuple[Live, list[Outcome], list[jax.Array]]:
    def spent_by(advertisers: jax.Array) -> Total:
        return Total(*(look_up(part, advertisers) for part in live.spent))

    def left_of(advertisers: jax.Array) -> jax.Array:
        left = payable(look_up(terms.spendable, advertisers), spent_by(advertisers))
        return jnp.where(market.hard_budgets, left, jnp.inf)

    (outcomes, active, charges), cutoffs = clear_candidates(
        auctions, left_of, live.cutoffs, market.auction
    )
    payers = charges.last_payer
    totals = spent_by(jnp.maximum(payers, 0)).plus(charges.so_far)
    spent = jax.tree.map(
        lambda old, new: old.at[payers].set(new, mode="drop", wrap_negative_indices=False),
        live.spent,
        totals,
    )
    tally = live.tally.replace(spend=add_rows(live.tally.spend, charges.so_far, payers))
    return live.replace(spent=spent, cutoffs=cutoffs, tally=tally), outcomes, active


def cleared_of(entered: Entered, outcome: Outcome, active: jax.Array) -> Cleared:
    return Cleared(entered.lots, jnp.where(active, entered.bids, 0), active, outcome)


def _added(tally: Ledger, lots: Lots, winner: jax.Array, won: dict[str, jax.Array]) -> Booked:
    """Those fields of `tally`, plus each winner's `[slots, impressions]` amounts."""
    if lots.advertisers is not None:
        winners = holders_of(winner, lots.advertisers)
        return {name: add_rows(getattr(tally, name), x, winners) for name, x in won.items()}
    count = len(tally.wins)
    return {
        name: getattr(tally, name) + per_advertiser(x, winner, count) for name, x in won.items()
    }


def wins_booked(market: Market, tally: Ledger, entered: Entered, winner: jax.Array) -> Booked:
    goods, errors, exposure = entered.goods, entered.errors, market.auction.exposure
    p_values = exposure * of_winner(goods.p_values, winner)
    errors_won = None if errors is None else of_winner(errors, winner)
    won = {
        "expected_conversions": p_values,
        "estimated_conversions": estimates.scaled(p_values, errors_won),
        "quality": exposure * of_winner(goods.quality, winner),
    }
    return _added(tally, entered.lots, winner, won)


def users_booked(tally: Ledger, cleared: Cleared, users: quality.Reactions) -> Booked:
    won = {
        "wins": jnp.ones_like(users.score_change),
        "conversions": users.converted.astype(jnp.float32),
        "score_change": users.score_change,
    }
    return _added(tally, cleared.lots, cleared.outcome.winner, won)


def bids_booked(market: Market, tally: Ledger, cleared: Cleared) -> Booked:
    lots = cleared.lots
    lowest = market.auction.under(lots.conditions).of_last_slot(cleared.outcome.price)
    booked = {"least_cost": tally.least_cost + lowest.sum()}
    if lots.advertisers is None or not market.bidder.is_uniform:  # Or `close_tick` works them out.
        booked["bids"] = add_rows(tally.bids, cleared.bids, lots.advertisers)
    return booked


def reach_booked(tally: Ledger, entered: Entered, cleared: Cleared) -> Booked:
    reached = jnp.where(cleared.active, entered.goods.p_values, 0)
    return {"reach": add_rows(tally.reach, reached, cleared.lots.advertisers)}


def _is_faulty(auctions: Auctions, present: jax.Array) -> jax.Array:
    """Whether an offer is not finite, or would let a higher bid rank lower."""
    amounts, ramp = auctions.boosts + auctions.reserves, auctions.ramp
    if ramp is not None:
        sound = (ramp.bonuses >= 0) & (ramp.knees >= 0) & (ramp.soft_floors >= 0)
        amounts = jnp.where(sound, amounts + ramp.bonuses + ramp.knees, jnp.nan)
    return ~jnp.isfinite(jnp.where(present, amounts, 0).sum())


def lowest_ratio(live: Live, cleared: Cleared) -> jax.Array:
    values = cleared.lots.values
    ratios = jnp.where(cleared.active & (values > 0), cleared.bids / values, jnp.inf)
    return jnp.minimum(live.lowest_ratio, ratios.min())


def clear_chunk(
    market: Market, method: BoostMethod, terms: Terms, context: Context, live: Live, chunk: Chunk
) -> tuple[Live, list[Sales]]:
    """The state after the chunk, and each panel's sales."""
    if chunk.panels[0].advertisers is not None:
        chunk = pytrees.in_memory(chunk, chunk.tick >= 0)
    panels = [enter(market, method, terms, live, chunk, panel) for panel in chunk.panels]
    auctions = [offer(method, context, live, entered) for entered in panels]
    if auctions[0].advertisers is None:
        live, outcomes, actives = _clear_dense(market, terms, live, auctions[0])
    else:
        live, outcomes, actives = _clear_candidates(market, terms, live, auctions)

    sales = []
    for entered, own, outcome, active in zip(panels, auctions, outcomes, actives, strict=True):
        cleared, tally = cleared_of(entered, outcome, active), live.tally
        users = quality.react(market, terms, entered.place, entered.goods, outcome.winner)
        live = live.replace(
            lowest_ratio=lowest_ratio(live, cleared),
            tally=tally.replace(
                **wins_booked(market, tally, entered, outcome.winner),
                **users_booked(tally, cleared, users),
                **bids_booked(market, tally, cleared),
                **reach_booked(tally, entered, cleared),
                faults=tally.faults + _is_faulty(own, entered.goods.present),
            ),
            method=method.observe(method.params, live.method, context, cleared),
        )
        in_market = entered.place.positions < of_rows(live.cutoffs, entered.lots.advertisers)
        bids = None if market.bidder.values is None else entered.bids
        sales.append(Sales(*outcome, users.exposed, users.converted, in_market, active, bids))
    return live, sales
