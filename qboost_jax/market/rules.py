"""The rules of a market: everything about a run except its traffic and its boosts."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from qboost_jax.auction.clearing import SECOND_PRICE, Auction
from qboost_jax.auction.guarantees import check_eta
from qboost_jax.bidders.base import Bidder
from qboost_jax.errors import InputError
from qboost_jax.market.traffic import Day
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Node

VALUE_UNITS = ("conversions", "money")
BUDGET_RULES = ("hard", "tick")
QUALITY_DYNAMICS = ("paper", "static")
FORECASTS = ("exact", "last_tick")
LARGEST_XI = 1e6
LARGEST_ERROR = 3.0
BUDGET_FACTORS = (1e-6, 1e6)
_PURPOSES = ("match", "users", "weights", "learning", "noise", "bias")


class Market(Node):
    """Build one with `make_market`. Its numbers and switches are traced, so nothing recompiles."""

    bidder: Bidder
    seed: jax.Array
    eta: jax.Array
    xi: jax.Array
    money_units: jax.Array  # bool
    hard_budgets: jax.Array  # bool
    moving_scores: jax.Array  # bool
    auction: Auction = struct.field(pytree_node=False)
    #: In a stack of markets: batch every operation over the cells, instead of looping over them.
    vectorise: bool = struct.field(pytree_node=False, default=False)
    #: None in place of 0 compiles the error out, so that exact values cost nothing.
    value_noise: jax.Array | None = None
    value_bias: jax.Array | None = None
    stale_forecast: bool = struct.field(pytree_node=False, default=False)
    budget_factor: jax.Array | float = 1.0

    def value_per_conversion(self, cpas: jax.Array) -> jax.Array:
        return jnp.where(self.money_units, cpas, 1)

    def budgets_of(self, day: Day) -> np.ndarray:
        """The day's budgets in this market, on the host."""
        return day.advertisers.budgets * float(self.budget_factor)

    def seed_for(self, purpose: str) -> jax.Array:
        """A seed of its own for each use of randomness."""
        return seed_for(self.seed, purpose)


def seed_for(seed: jax.Array, purpose: str) -> jax.Array:
    """`Market.seed_for`, from the seed alone."""
    return draws.fold(seed, _PURPOSES.index(purpose))


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    """Refuses a `value` that is not among `choices`."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, got {value}")


def make_market(
    bidder: Bidder,
    *,
    seed: int = 0,
    eta: float = 0.75,
    xi: float = 1.0,
    value_units: str = "conversions",
    budget_rule: str = "hard",
    quality_dynamics: str = "paper",
    auction: Auction = SECOND_PRICE,
    value_noise: float = 0.0,
    value_bias: float = 0.0,
    forecast: str = "exact",
    budget_factor: float = 1.0,
) -> Market:
    """Checks the settings, which mean what the flags of the same names do."""
    check_eta(eta)
    check_eta(jnp.float32(eta))
    _check_range("xi", xi, 0, LARGEST_XI)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed must be between 0 and 2^32 - 1, got {seed}")
    check_choice("value_units", value_units, VALUE_UNITS)
    check_choice("budget_rule", budget_rule, BUDGET_RULES)
    check_choice("quality_dynamics", quality_dynamics, QUALITY_DYNAMICS)
    check_choice("forecast", forecast, FORECASTS)
    _check_range("value_noise", value_noise, 0, LARGEST_ERROR)
    _check_range("value_bias", value_bias, 0, LARGEST_ERROR)
    _check_range("budget_factor", budget_factor, *BUDGET_FACTORS)
    return Market(
        bidder=bidder,
        seed=jnp.uint32(seed),
        eta=jnp.float32(eta),
        xi=jnp.float32(xi),
        money_units=jnp.bool(value_units == "money"),
        hard_budgets=jnp.bool(budget_rule == "hard"),
        moving_scores=jnp.bool(quality_dynamics == "paper"),
        auction=auction,
        value_noise=jnp.float32(value_noise) if value_noise else None,
        value_bias=jnp.float32(value_bias) if value_bias else None,
        stale_forecast=forecast == "last_tick",
        budget_factor=jnp.float32(budget_factor),
    )
