"""What the robust network reads of each advertiser. Every feature is a ratio, with no unit."""

import jax
import jax.numpy as jnp

from qboost_jax.boosts.context import LARGEST_BUDGET, TINY, Context
from qboost_jax.boosts.dual import traffic_gone
from qboost_jax.boosts.tariff import FULL_PRICE
from qboost_jax.boosts.track import DAY, LAST, RECENT, Track, impressions_to_come

FEATURES = 40
TIME = 0  # Its place among them.
#: Weights by place, which give a fair logit of μ before any training: the room left, the pace that
#: it needs over the recent one, and the recent μ.
FIRST_GUESS = {5: 0.5, 10: 1.0, 16: 1.0}
_LEAST_ROOM = 0.01  # Of the budget.


def _log(amount: jax.Array | float, unit: jax.Array | float, limit: float = 4.0) -> jax.Array:
    """Within about ±2."""
    ratio = jnp.maximum(amount, TINY) / jnp.maximum(unit, TINY)
    return jnp.clip(jnp.log(ratio), -limit, limit) * (2 / limit)


def features(profile: jax.Array, price: jax.Array | float, track: Track, now: Context) -> jax.Array:
    """`[FEATURES, advertisers]`. `price` is the rule's knob. Some have a row for each span."""
    started, left = now.tick > 0, impressions_to_come(profile, track, now)
    gone, after = (traffic_gone(profile, now.tick + k, now.ticks) for k in (0, 1))
    budgets = jnp.clip(now.budgets, TINY, LARGEST_BUDGET)
    unfilled = jnp.clip(1 - now.value_won / budgets, -1, 1)
    room = budgets * jnp.maximum(unfilled, _LEAST_ROOM)
    need = room / left

    listings, winning = track.listings, track.winning_value
    has_quality = listings.any()
    # A fraction of one impression, so that a ratio of two small sums says little.
    little = track.rate(0.1 * track.lump) + TINY
    offered = jnp.where(started, track.rate(track.offered), track.first_guess(now)) + little
    won = track.rate(track.won) + little
    counted = track.rate(track.counted)
    supply = offered[DAY].sum()
    top = counted[LAST].max() + TINY
    contest = top * jnp.sum((counted[LAST] / top) ** 4) ** 0.25
    winners_mu = (won[RECENT] * counted[RECENT] / offered[RECENT]).sum() / won[RECENT].sum()

    columns = [
        now.tick / now.ticks,
        2 * gone - 1,
        _log(after - gone, 1 - gone) + 1,
        started,
        # The budget, against what is on offer and what is being won.
        2 * unfilled - 1,
        jnp.clip(8 * unfilled, -2, 2),
        *_log(need, offered, 8.0) + 0.5,
        *started * _log(need, won, 3.0),
        *started * (_log(won, offered, 6.0) + 0.7),
        *started * (2 * counted / offered - 1),
        *_log(offered[RECENT:], offered[DAY], 1.5),
        # The advertiser, beside one impression and beside its rivals.
        started * _log(track.relative_value, 1.0, 3.0),
        has_quality * (_log(listings, 1.0, 10.0) + 1),
        started * (_log(room, track.lump, 6.0) - 1),
        started * (_log(budgets, track.lump, 7.0) - 1),
        started * (_log(won[DAY], winning, 10.0) + 1),
        started * _log(offered[LAST] / offered[DAY] * counted[DAY].sum(), counted[LAST].sum(), 1.5),
        started * (_log(offered[LAST], contest, 6.0) + 0.5),
        _log(need, supply, 12.0) + 1,
        # The market as a whole.
        _log(jnp.minimum(need, offered[DAY]).sum(), supply, 5.0) + 0.7,
        started * _log(jnp.minimum(need, offered[DAY]).sum(), winning, 2.0),
        started * (_log(supply, winning, 5.0) - 0.7),
        started * (2 * winners_mu - 1),
        started * _log(counted[LAST].sum(), counted[RECENT].sum(), 0.5),
        _log(now.quality_scale, now.value_scale, 3.0),
        _log(left, jnp.sum(jnp.sqrt(offered[DAY] / supply)) ** 2, 7.0) - 0.5,
        has_quality,
        # Money. Where bids are paid, it shows how far the estimates overrate what was won.
        2 * now.share_of_budget(now.remaining) - 1,
        _log(jnp.minimum(now.remaining, LARGEST_BUDGET), room * now.money_per_value, 2.0),
        started * _log(now.take, jnp.minimum(price, 1), 0.5),
        4 * (jnp.minimum(price, FULL_PRICE) - 1),
    ]
    return jnp.stack(jnp.broadcast_arrays(*columns)).astype(jnp.float32)
