"""Keeps advertisers in the market whose money would not last the day.

Some go on winning on their quality once their budgets are full, and some have budgets that buy very
few impressions. When one runs out, the requests where it is the only candidate go unsold.
`left` is the number of impressions to come.
"""

import jax
import jax.numpy as jnp

from qboost_jax.boosts.context import LARGEST_BUDGET, TINY, Context
from qboost_jax.boosts.track import RECENT, Track

_SELF_LIMITING = 0.6  # From this μ up, wins stop at the budget, so no price needs relief.
_PLANNED = 0.8  # The share of the money left that a relieved price is to use.
#: Whatever its μ, the money left must buy this many impressions, and this share of those that the
#: advertiser is on course to win; or, as the day opens, this many first ticks.
_LUMPS, _SOON, _FIRST_TICKS = 2.0, 0.25, 2.0


def _money_left(context: Context) -> jax.Array:
    return jnp.clip(context.remaining, 0, LARGEST_BUDGET)


def affordable(
    multipliers: jax.Array,
    track: Track,
    left: jax.Array,
    context: Context,
    relief: jax.Array | float,
    price: jax.Array,
) -> jax.Array:
    """`[n]` `price` in money, or less for those who would run out at it.

    `relief` scales how soon that begins, and at 0 it never does.
    """
    funds, full = _money_left(context), price * context.money_per_value
    # The first tick alone can ruin a small budget, so it is priced as if each would win its all.
    rate = jnp.where(context.tick > 0, track.rate(track.won)[RECENT], track.first_guess(context))
    soon = jnp.where(context.tick > 0, _SOON * left, _FIRST_TICKS * context.impressions)
    lasting = jnp.clip((_PLANNED * funds - track.overpaid * left) / (rate * left + TINY), 0, full)
    kept = jnp.minimum((multipliers + TINY) / (relief * _SELF_LIMITING + TINY), 1) ** 2
    most = funds / (relief * (_LUMPS * track.lump + rate * soon) + TINY)
    return jnp.minimum(lasting + kept * (full - lasting), most)


def standing(multipliers: jax.Array, track: Track, left: jax.Array, context: Context) -> jax.Array:
    """`[n]` the share of each one's quality that its boost counts.

    It falls where floors and rivals would use up the money even at no price. The advertiser then
    wins little but what no rival wants.
    """
    short = jnp.minimum(track.overpaid * left / (_money_left(context) + TINY), 1)
    return 1 - short * (1 - multipliers)
