"""The paper's quality model, and the users whose reactions move it.

`q = ξ × unit × (advertiser score + match)`, with a unit of 1% of the day's mean value. Draws are
keyed by seed, day, tick and impression, so every method meets the same users.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import ids_of, of_rows
from qboost_jax.auction.clearing import of_winner
from qboost_jax.market.blocks import Chunk, Summary, Terms
from qboost_jax.market.panels import Panel
from qboost_jax.market.rules import Market, seed_for
from qboost_jax.support import draws, pytrees

TOP_SCORE = 50.0
MEAN_MATCH, MATCH_SPREAD = 25.0, 10.0
CONVERTED, IGNORED = 5.0, 1.0


class Goods(NamedTuple):
    """What a panel is worth, `[rows, impressions]`; 0 where not present."""

    present: jax.Array
    p_values: jax.Array
    values: jax.Array
    quality: jax.Array
    points: jax.Array  # advertiser score + match


class Reactions(NamedTuple):
    """What users did with the winning ads, `[slots, impressions]`."""

    exposed: jax.Array
    converted: jax.Array
    score_change: jax.Array


class Place(NamedTuple):
    """Where a panel's entries are in the day, which is all that their draws depend on."""

    tick: jax.Array  # []
    positions: jax.Array  # [impressions] in the tick
    advertisers: jax.Array  # broadcastable to [rows, impressions]

    def bits(self, seed: jax.Array, terms: Terms, rows: jax.Array) -> jax.Array:
        """Random bits for each impression and each of `rows`."""
        return draws.fold(seed, terms.number, self.tick, self.positions, rows)


def place_of(chunk: Chunk, panel: Panel) -> Place:
    rows, width = panel.p_values.shape
    positions = panel.positions
    if positions is None:
        positions = chunk.part * width + jnp.arange(width, dtype=jnp.int32)
    return Place(chunk.tick, positions, ids_of(panel.advertisers, rows))


def _point_value(market: Market, terms: Terms) -> jax.Array:
    in_conversions, in_money = terms.mean_value
    return market.xi * (0.01 * jnp.where(market.money_units, in_money, in_conversions))


def match(seed: jax.Array, terms: Terms, place: Place) -> jax.Array:
    """Of each user and ad, given the market's seed."""
    noise = draws.normal(place.bits(seed_for(seed, "match"), terms, place.advertisers))
    return jnp.clip(MEAN_MATCH + MATCH_SPREAD * noise, 0, TOP_SCORE)


def goods(
    market: Market, terms: Terms, place: Place, panel: Panel, cpas: jax.Array, scores: jax.Array
) -> Goods:
    """Values and qualities of a panel, given each entry's CPA and advertiser score."""
    present = ~jnp.isnan(panel.p_values)
    p_values = jnp.where(present, panel.p_values, 0)
    values = market.value_per_conversion(cpas) * p_values
    if panel.quality is not None:
        quality = jnp.where(present, market.xi * panel.quality, 0)
        return Goods(present, p_values, values, quality, jnp.zeros_like(values))
    points = scores + (match(market.seed, terms, place) if panel.match is None else panel.match)
    quality = jnp.where(present, _point_value(market, terms) * points, 0)
    return Goods(present, p_values, values, quality, points)


def goods_in(market: Market, terms: Terms, chunk: Chunk, panel: Panel, scores: jax.Array) -> Goods:
    """`goods`, given every advertiser's score in the chunk's tick."""
    own = tuple(of_rows(x, panel.advertisers) for x in (terms.cpas, scores))
    if panel.advertisers is not None:
        own = pytrees.in_memory(own, chunk.tick >= 0)
    return goods(market, terms, place_of(chunk, panel), panel, *own)


def tick_quality(market: Market, terms: Terms, tick: Summary, scores: jax.Array) -> jax.Array:
    """Each advertiser's expected quality, summed over a tick."""
    if tick.quality is not None:
        return market.xi * tick.quality
    return _point_value(market, terms) * (scores + MEAN_MATCH) * tick.present


def react(market: Market, terms: Terms, place: Place, worth: Goods, winner: jax.Array) -> Reactions:
    """A user who sees an ad converts with its pValue, or else may report it.

    The chance of a report is `(100 − points) / 1000`.
    """
    draw = jnp.arange(3 * len(winner))[:, None]
    luck = draws.uniform(place.bits(market.seed_for("users"), terms, draw))
    exposed = (winner >= 0) & (luck[0::3] < market.auction.exposure)
    converted = exposed & (luck[1::3] < of_winner(worth.p_values, winner))
    reported = luck[2::3] < (100 - of_winner(worth.points, winner)) / 1000
    change = jnp.where(converted, CONVERTED, jnp.where(reported, -market.report_penalty, IGNORED))
    return Reactions(exposed, converted, jnp.where(exposed, change, 0))


def next_scores(market: Market, scores: jax.Array, change: jax.Array) -> jax.Array:
    """Applies a tick's summed rewards and penalties, then clips."""
    return jnp.where(market.moving_scores, jnp.clip(scores + change, 0, TOP_SCORE), scores)
