"""The robust rule: turns budget multipliers μ into a tariff, a few numbers for each advertiser.

    score = b + q + strength × (μ v + q) × (free + (1 − free) × min(b / (knee × κ v), 1))
    price = max(the least bid that would hold the place, min(b, soft_floor × κ v))

The boost decides who wins, and κ what they pay. κ is one share of value for all, but lower for an
advertiser whose money would not last at that price, and `relief.py` may also count less of its `q`.

With a small `free` share, a bid under the knee loses boost nearly in proportion, so bids stay worth
raising; but bidders who merely bid low then lose impressions that they should win. So the rule is
*eased* while the market pays what it is asked, and *firm* as soon as it does not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts.base import BoostMethod, Context, InitFn, Lots, TickFn, light, linear
from qboost_jax.boosts.relief import affordable, standing
from qboost_jax.boosts.track import Track, follow, impressions_to_come, start_track
from qboost_jax.support.pytrees import Tree

#: As a share of estimated value. It is over 1 so that an underrated impression still pays its bid.
FULL_PRICE = 1.15
_EASING_RANGE = 0.1  # Of the share paid, from a firm rule to a fully eased one.


class Tariff(NamedTuple):
    """One tick's terms. Each `[n]` array multiplies an advertiser's value."""

    counted: jax.Array  # [n] in the boost
    standing: jax.Array  # [n] likewise, but of its quality
    prices: jax.Array  # [n] κ, in money
    knees: jax.Array  # [n]
    asking: jax.Array  # [n] κ under an eased rule, up to the value
    asked: jax.Array  # [n] money: all that was won today, at `asking`
    firmness: jax.Array  # [] from 0 to 1


class TariffKnobs(NamedTuple):
    """The rule's settings. None has a unit.

    Attributes:
      strength: of the boost, relative to a truthful bid.
      price: κ while the rule is eased. It rises to `FULL_PRICE` as the rule firms.
      knee: the share of the price above which a higher bid earns no more boost.
      soft_floor: winners pay at least this share of the price, or else their bid. At 0 one
        second-price or VCG auction is truthful.
      firm_free, eased_free: the share of the boost that any bid gets.
      firm_below: the rule is firm while winners pay less than this share of what they are asked.
      blend: μ is raised to the power `1 − blend`. An advertiser who wins less gets a higher μ, and
        this limits how far it can shade on that.
      reserve: while the rule is firm, a bid under this share of the asking price stays out.
      relief: how soon an advertiser whose money runs low is charged less; 0 is never.
      eased_blend: the share of `blend` that is left once the rule is eased.
    """

    strength: jax.Array | float = 32.0
    price: jax.Array | float = 0.9
    knee: jax.Array | float = 0.95
    soft_floor: jax.Array | float = 1.0
    firm_free: jax.Array | float = 0.05
    eased_free: jax.Array | float = 0.9
    firm_below: jax.Array | float = 0.88
    blend: jax.Array | float = 0.1
    reserve: jax.Array | float = 0.0
    relief: jax.Array | float = 1.0
    eased_blend: jax.Array | float = 0.5

    def tariff(
        self, last: Tariff, multipliers: jax.Array, track: Track, left: jax.Array, context: Context
    ) -> Tariff:
        """For the tick that opens, with `left` impressions to come."""
        asked = last.asked + last.asking * context.last_value_won
        firm = 1 - jnp.clip((context.paid_of(asked) - self.firm_below) / _EASING_RANGE, 0, 1)
        afford = functools.partial(affordable, multipliers, track, left, context, self.relief)
        prices = afford(self.price + firm * jnp.maximum(FULL_PRICE - self.price, 0))
        blend = self.blend * (self.eased_blend + firm * (1 - self.eased_blend))
        return Tariff(
            counted=multipliers ** (1 - blend),
            standing=standing(multipliers, track, left, context),
            prices=prices,
            # An advertiser who paces its budget bids less, and must not be held back twice.
            knees=self.knee * (1 - firm * (1 - multipliers) / 2) * prices,
            asking=afford(jnp.minimum(self.price, 1)),
            asked=asked,
            firmness=firm,
        )

    def offer(self, tariff: Tariff, context: Context, lots: Lots) -> RampOffer:
        """Linear in each entry's value and quality, but for a floor at 0."""
        free = self.eased_free + tariff.firmness * (self.firm_free - self.eased_free)
        worth = lots.of(tariff.counted) * lots.values + lots.of(tariff.standing) * lots.quality
        whole = self.strength * context.boost_unit * jnp.maximum(worth, 0)
        return RampOffer(
            boosts=free * whole,
            reserves=self.reserve * tariff.firmness * lots.of(tariff.asking) * lots.values,
            bonuses=(1 - free) * whole,
            knees=lots.of(tariff.knees) * lots.values,
            soft_floors=self.soft_floor * lots.of(tariff.prices) * lots.values,
        )


class Books(NamedTuple):
    """The state of a method that has this rule."""

    track: Track
    multipliers: jax.Array  # [n] μ in the open tick
    tariff: Tariff
    planner: Tree


#: `(params, state, track, context) -> (state, μ [n])`, as each tick opens.
PlanFn: TypeAlias = Callable[[Tree, Tree, Track, Context], tuple[Tree, jax.Array]]


@functools.cache  # `jit` recognises a method by the identity of its functions.
def _around(start: InitFn, plan: PlanFn) -> tuple[InitFn, TickFn]:
    def init(params: Tree, context: Context) -> Books:
        zeros = jnp.zeros_like(context.budgets)
        tariff = Tariff._make([*[zeros] * 6, jnp.float32(1)])
        return Books(start_track(context), zeros, tariff, start(params, context))

    def begin_tick(params: Tree, last: Books, context: Context) -> Books:
        context = context.believed()
        track = follow(last.track, last.multipliers, last.tariff.prices, context)
        planner, multipliers = plan(params, last.planner, track, context)
        left = impressions_to_come(params.profile, track, context)
        tariff = params.knobs.tariff(last.tariff, multipliers, track, left, context)
        return Books(track, multipliers, tariff, planner)

    return init, begin_tick


@linear
@light
def _step(params: Tree, books: Books, context: Context, lots: Lots) -> RampOffer:
    return params.knobs.offer(books.tariff, context, lots)


def under_tariff(start: InitFn, plan: PlanFn, params: Tree) -> BoostMethod:
    """The rule around any source of μ. `params` has the `knobs`, and a traffic `profile`.

    It reads no bid. It does read what each advertiser has spent, and where it has paused before.
    """
    init, begin_tick = _around(start, plan)
    return BoostMethod(init, _step, params, begin_tick=begin_tick)
