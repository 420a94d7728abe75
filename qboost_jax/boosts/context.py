"""What the platform knows when a tick opens. The simulator and a served policy share this code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from qboost_jax.auction.guarantees import competitive_c
from qboost_jax.support.pytrees import Node

TINY = 1e-20
LARGEST_BUDGET = 1e15  # Stands for an unlimited one in arithmetic.
_RESOLUTION = 1e4  # Float32 cannot tell the spend from a budget this many times the value won.


class Sparsity(Node):
    """Of a market whose requests list their candidates."""

    coverage: ArrayLike  # [] the share of all advertisers that an average request lists
    longest: int = struct.field(pytree_node=False, default=0)  # list


class Context(Node):
    """The platform's view of a tick. `n` is the number of advertisers.

    The three scales are means over all advertisers, or with `sparsity` over the candidates.
    """

    tick: jax.Array  # [] from 0
    ticks: jax.Array  # [] in the day
    c: jax.Array  # [] the competitiveness that η asks for, given γ so far
    budgets: jax.Array  # [n] money
    cpas: jax.Array  # [n]
    money_per_value: jax.Array  # [n] CPA in conversions units, 1 in money units
    remaining: jax.Array  # [n] money not yet spent
    value_won: jax.Array  # [n] value won today
    last_value_won: jax.Array  # [n] value won in the last tick
    impressions: jax.Array  # [] in this tick
    impressions_before: jax.Array  # [] in today's earlier ticks
    mean_values: jax.Array  # [n] over this tick, counting 0 where absent
    mean_quality: jax.Array  # [n] likewise, including ξ
    value_scale: jax.Array  # [] mean v today, this tick included
    quality_scale: jax.Array  # [] mean q today, this tick included
    bid_scale: jax.Array  # [] mean CPA × pValue today: the size of a truthful bid
    mean_money_per_value: jax.Array | float = 1.0  # []
    take: jax.Array | float = 0.0  # [] spend over value won today, in money, over all advertisers
    sparsity: Sparsity | None = None
    rank_scale: jax.Array | None = None  # [] the typical rank weight, where bids have one
    varying_slots: bool = struct.field(pytree_node=False, default=False)  # from request to request
    #: [n] the spend at which each was seen to pause on earlier days, or else its budget
    pauses: jax.Array | None = None

    def in_score(self, money: jax.Array | float) -> jax.Array | float:
        """What a bid of that much typically counts for in the score."""
        return money if self.rank_scale is None else self.rank_scale * money

    @property
    def boost_unit(self) -> jax.Array | float:
        """The multiple of value that counts for as much as a truthful bid."""
        return self.in_score(self.mean_money_per_value)

    @property
    def score_scale(self) -> jax.Array:
        """The size of a score without a boost; the unit of network outputs and of τ."""
        return self.in_score(self.bid_scale) + self.quality_scale + TINY

    @property
    def worth_scale(self) -> jax.Array:
        """The mean of `v + q` today."""
        return self.value_scale + self.quality_scale + TINY

    @property
    def spend(self) -> jax.Array:
        """`[n]` today; 0 where the budget is unlimited, and so does not show it."""
        return jnp.where(self.budgets < LARGEST_BUDGET, self.budgets - self.remaining, 0)

    def discounted(self, factor: jax.Array | float) -> "Context":
        """With the value won divided by `factor`, for estimates that overrate it."""
        return self.replace(
            value_won=self.value_won / factor, last_value_won=self.last_value_won / factor
        )

    def believed(self) -> "Context":
        """With budgets that end where their campaigns are known to pause."""
        if self.pauses is None:
            return self
        unused = jnp.where(self.pauses < self.budgets, self.budgets - self.pauses, 0)
        return self.replace(budgets=self.pauses, remaining=self.remaining - unused, pauses=None)

    def paid_of(self, asked: jax.Array) -> jax.Array:
        """Today's spend over `asked [n]`, among those whose spend can be told; 0 before any."""
        known = self.budgets < _RESOLUTION * (self.value_won * self.money_per_value)
        return jnp.where(known, self.spend, 0).sum() / (jnp.where(known, asked, 0).sum() + TINY)

    def share_of_budget(self, amount: jax.Array) -> jax.Array:
        """`share_of` each advertiser's budget."""
        return share_of(amount, self.budgets)


def share_of(amount: jax.Array, budgets: jax.Array) -> jax.Array:
    """`amount / budgets` within [-1, 1]: 0 without a budget, 1 if both are unlimited."""
    return jnp.clip(jnp.nan_to_num(amount / jnp.maximum(budgets, TINY), nan=1.0), -1, 1)


class News(NamedTuple):
    """What is new as a tick opens: the day so far, and the traffic to expect."""

    remaining: jax.Array  # [n] money not yet spent
    value_won: jax.Array  # [n] today
    gamma: jax.Array  # [] lowest bid / value today; 0 before any
    impressions: jax.Array  # [] in the new tick
    mean_values: jax.Array  # [n] in the new tick
    mean_quality: jax.Array  # [n] in the new tick, including ξ


def before_the_day(
    budgets: jax.Array,
    cpas: jax.Array,
    ticks: jax.Array | int,
    money_units: jax.Array | bool,
    sparsity: Sparsity | None = None,
    rank_scale: jax.Array | None = None,
    varying_slots: bool = False,
) -> Context:
    """The context that a method's `init` gets; `open_next` turns it into tick 0's."""
    zero, zeros = jnp.float32(0), jnp.zeros_like(budgets)
    money_per_value = jnp.where(money_units, 1, cpas)
    return Context(
        tick=jnp.int32(-1),
        ticks=jnp.int32(ticks),
        budgets=budgets,
        cpas=cpas,
        money_per_value=money_per_value,
        mean_money_per_value=money_per_value.mean(),
        sparsity=sparsity,
        rank_scale=rank_scale,
        varying_slots=varying_slots,
        remaining=budgets,
        **dict.fromkeys(("value_won", "last_value_won", "mean_values", "mean_quality"), zeros),
        **dict.fromkeys(("c", "impressions", "impressions_before", "take"), zero),
        **dict.fromkeys(("value_scale", "quality_scale", "bid_scale"), zero),
    )


def _take(last: Context, news: News) -> jax.Array:
    now = last.replace(remaining=news.remaining, value_won=news.value_won)
    return now.paid_of(news.value_won * last.money_per_value)


def open_next(last: Context, news: News, eta: jax.Array | float) -> Context:
    """The next tick's context. The scales are running means, so they never see a later tick."""
    before = last.impressions_before + last.impressions
    weight = news.impressions / jnp.maximum(before + news.impressions, 1)

    def running(mean: jax.Array, new: jax.Array) -> jax.Array:
        latest = new.mean() if last.sparsity is None else new.mean() / last.sparsity.coverage
        return mean + weight * (latest - mean)

    return last.replace(
        tick=last.tick + 1,
        c=competitive_c(eta, news.gamma),
        remaining=news.remaining,
        value_won=news.value_won,
        last_value_won=news.value_won - last.value_won,
        take=_take(last, news),
        impressions=news.impressions,
        impressions_before=before,
        mean_values=news.mean_values,
        mean_quality=news.mean_quality,
        value_scale=running(last.value_scale, news.mean_values),
        quality_scale=running(last.quality_scale, news.mean_quality),
        bid_scale=running(last.bid_scale, news.mean_values * last.money_per_value),
    )
