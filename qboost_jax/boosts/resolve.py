"""Solves the rest of the day again as each tick opens, on a forecast made from the last one.

The forecast repeats the last tick's impressions for `horizon` ticks. After that it deals their
pValues out among the advertisers afresh, as if today's differences between them would not last.
With candidate lists one tick says little of most advertisers, so the forecast repeats the latest
impressions of any tick, and deals nothing out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from qboost_jax.auction.balance import balance
from qboost_jax.auction.formats import Auction
from qboost_jax.boosts import dual
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.sample import Sample, empty_sample, record
from qboost_jax.boosts.tariff import Books, TariffKnobs, under_tariff
from qboost_jax.boosts.track import Track
from qboost_jax.support.pytrees import Node

_SAMPLE_SIZE, _DRAWS = 256, 512
_LARGEST_SAMPLE = 4096  # With candidate lists.
_ITERATIONS = 6  # From the last tick's solution.


class Outlook(NamedTuple):
    """Fitted on training days.

    Attributes:
      horizon: as a share of the day; 1 keeps the last tick's values to its end.
      overrated: the value won so far is divided by this, since winners' estimates run high.
    """

    horizon: jax.Array | float = 0.02
    overrated: jax.Array | float = 1.0


class ResolveParams(Node):
    descent: dual.Descent  # for its traffic profile, and its μ before any traffic
    outlook: Outlook
    knobs: TariffKnobs
    auction: Auction = struct.field(pytree_node=False)

    @property
    def profile(self) -> jax.Array:
        return self.descent.profile


class ResolveState(NamedTuple):
    multipliers: jax.Array  # [advertisers]
    sample: Sample


def _init(params: ResolveParams, context: Context) -> ResolveState:
    start = jnp.zeros_like(context.budgets) + params.descent.start
    size = _SAMPLE_SIZE
    if context.sparsity is not None:
        size = min(max(2 ** len(start).bit_length(), size), _LARGEST_SAMPLE)
    return ResolveState(start, empty_sample(context, size))


def _rest_of_day(params: ResolveParams, sample: Sample, context: Context) -> Sample:
    """Values, quality and slots `[advertisers, draws]` that stand for the impressions to come."""
    now, later = (
        dual.traffic_gone(params.descent.profile, tick, context.ticks)
        for tick in (context.tick, context.tick + params.outlook.horizon * context.ticks)
    )
    draw, advertisers = jnp.arange(_DRAWS), len(context.budgets)
    column = draw % jnp.maximum(sample.present.any(axis=0).sum(), 1)
    lasts = draw < _DRAWS * (later - now) / jnp.maximum(1 - now, 1e-6)
    row = (jnp.arange(advertisers)[:, None] + jnp.where(lasts, 0, draw)) % advertisers
    per_conversion = (context.cpas / jnp.maximum(context.money_per_value, TINY))[:, None]
    p_values = sample.values / jnp.maximum(per_conversion, TINY)
    drawn = jax.tree.map(lambda x: x[:, column], sample)
    return drawn._replace(values=per_conversion * p_values[row, column])


def _plan(
    params: ResolveParams, state: ResolveState, track: Track, context: Context
) -> tuple[ResolveState, jax.Array]:
    left = jnp.maximum(dual.impressions_left(params.descent.profile, context), 1)
    overrated = params.outlook.overrated
    headroom = dual.headroom(context.discounted(overrated))
    sample, lists = state.sample, context.sparsity is not None
    forecast = sample if lists else _rest_of_day(params, sample, context)
    draws = sample.present.any(axis=0).sum() if lists else _DRAWS
    solved = balance(
        forecast.values,
        forecast.quality,
        headroom * (overrated * draws / left),
        state.multipliers,
        forecast.auction(params.auction),
        _ITERATIONS,
        sample.advertisers,
    )
    multipliers = jnp.where(sample.present.any(), solved, state.multipliers)
    kept = sample if lists else jax.tree.map(jnp.zeros_like, sample)
    return ResolveState(multipliers, kept), multipliers


@takes_candidates
def _observe(_: ResolveParams, books: Books, context: Context, cleared: Cleared) -> Books:
    state: ResolveState = books.planner
    offset = (context.impressions_before % state.sample.values.shape[1]).astype(jnp.int32)
    return books._replace(planner=state._replace(sample=record(state.sample, cleared, offset)))


def resolve(
    descent: dual.Descent, outlook: Outlook, auction: Auction, knobs: TariffKnobs
) -> BoostMethod:
    """Reads earlier impressions' values and quality, and no bid."""
    params = ResolveParams(descent, outlook, knobs, auction)
    return under_tariff(_init, _plan, params).replace(observe=_observe)
