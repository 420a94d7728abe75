"""The rules of a market: everything about a run except its traffic and its boosts.

A `setting` among `Market`'s fields is also a flag, a keyword of `compare` and `make_market`, and a
part of what runs and policies store.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from qboost_jax.auction.formats import (
    LEAST_CLICK_RATE,
    MAX_SLOTS,
    PRICINGS,
    SECOND_PRICE,
    Auction,
    Conditions,
    usual_weights,
)
from qboost_jax.auction.guarantees import check_eta
from qboost_jax.bidders.base import Bidder
from qboost_jax.errors import InputError
from qboost_jax.market.traffic import Day, RuleColumns
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Node, Tree
from qboost_jax.support.settings import (
    Passed,
    Setting,
    Settings,
    Value,
    between,
    declared_in,
    fields_from,
    setting,
)

_PURPOSES = ("match", "users", "weights", "learning", "noise", "bias", "throttling")


def _rule(default: Value, *described: Value, **more: Value) -> Value:
    """By default a traced number that a policy passes on."""
    return setting(default, *described, **{"to": jnp.float32, "passed_on": Passed.ALWAYS} | more)


def _switch(name: str, choices: Sequence[str], on: str, help: str) -> Value:
    """A traced boolean for a choice between two words, of which the first is the default."""
    return _rule(choices[0], help, name=name, choices=choices, to=lambda word: jnp.bool(word == on))


def _optional(default: float, *described: Value, **more: Value) -> Value:
    """None in place of the default compiles a rule out, so that it costs nothing unless used."""
    return _rule(default, *described, to=lambda x: None if x == default else jnp.float32(x), **more)


def _check_eta(_: str, eta: float) -> None:
    check_eta(eta)
    check_eta(np.float32(eta))


class Declared(NamedTuple):
    """What advertisers tell the platform and their auto-bidders, as factors on their true terms."""

    cpas: Any  # [n]
    budgets: Any  # [n]
    stop_at_truth: Any = np.False_  # each pauses its campaign once its true budget is spent
    seen_pausing: Any = None  # [n] the platform has seen it do so, and knows that budget


class Market(Node):
    """Build one with `make_market`. Its numbers and switches are traced, so nothing recompiles."""

    bidder: Bidder
    seed: jax.Array = setting(
        0, "The one source of randomness.", between(0, 2**32 - 1), to=jnp.uint32, axis="seeds"
    )
    eta: jax.Array = _rule(
        0.75,
        "The paper's target efficiency, in [0, 1). It sets c. It is no guarantee when budgets "
        "bind or winners pay more than their value.",
        _check_eta,
        axis="etas",
    )
    xi: jax.Array = _rule(1.0, "The weight of quality.", between(0, 10**6), axis="xis")
    money_units: jax.Array = _switch(
        "value_units", ("conversions", "money"), "money", "v = pValue, or v = CPA × pValue."
    )
    hard_budgets: jax.Array = _switch(
        "budget_rule", ("hard", "tick"), "hard", "`tick` is the paper's, and can overspend."
    )
    moving_scores: jax.Array = _switch(
        "quality_dynamics", ("paper", "static"), "paper", "Whether quality scores move."
    )
    auction: Auction = struct.field(pytree_node=False, default=SECOND_PRICE)
    #: In a stack of markets: batch every operation over the cells, instead of looping over them.
    vectorise: bool = struct.field(pytree_node=False, default=False)
    #: Keeps every field of the `Ledger`, and not only those that the day itself reads.
    whole_books: jax.Array | np.bool_ = np.False_
    value_noise: jax.Array | None = _optional(
        0.0, "σ of the log-normal error in each value that methods see.", between(0, 3),
        axis="value_noises",
    )  # fmt: skip
    value_bias: jax.Array | None = _optional(
        0.0, "σ of a further error, drawn for each advertiser and day.", between(0, 3),
        axis="value_biases",
    )  # fmt: skip
    stale_forecast: bool = _rule(
        "exact", "Of a new tick's volume and mean values.", name="forecast",
        choices=("exact", "last_tick"), to="last_tick".__eq__, static=True,
    )  # fmt: skip
    budget_factor: jax.Array = _rule(
        1.0, "Multiplies every budget.", between(1e-6, 10**6), passed_on=Passed.IF_GENERATED
    )
    report_penalty: jax.Array = _rule(30.0, "Score that a reported ad loses.", between(0, 1000))
    floor: jax.Array | None = _optional(
        0.0, "A lower bid stays out, and a winner pays at least this.", between(0, 10**12)
    )
    price_increment: jax.Array | None = _optional(
        0.0, "Is added to the least bid that holds a place against a rival.", between(0, 10**12)
    )
    squash: jax.Array | None = _optional(
        1.0, "σ: a log's rank weights are multiplied by pClick^(σ − 1).", between(0, 3)
    )
    declared: Declared | None = None

    def declaring(self, advertisers: int) -> "Market":
        """With the truth spelled out, if nothing is declared: one program then plays any lie."""
        ones = np.ones(advertisers, np.float32)
        return self.replace(declared=self.declared or Declared(ones, ones, seen_pausing=ones < 0))

    def conditions(self, columns: RuleColumns) -> Conditions:
        """For a panel, from these rules and from its log's."""
        floors, weights, clicks, *_ = columns.each(jnp.nan_to_num)
        if self.floor is not None:
            floors = self.floor if floors is None else jnp.maximum(floors, self.floor)
        if self.squash is not None and clicks is not None:
            squashed = jnp.maximum(clicks, LEAST_CLICK_RATE) ** (self.squash - 1)
            weights = squashed if weights is None else weights * squashed
        return Conditions(weights, floors, slots_in(columns), self.price_increment)

    def rank_scale(self, log_weights: tuple) -> jax.Array | None:
        """The geometric mean of the rank weights, given an `Outline`'s `log_weights`."""
        log_weight, log_click = log_weights
        if self.squash is not None and log_click is not None:
            log_weight = (0 if log_weight is None else log_weight) + (self.squash - 1) * log_click
        return None if log_weight is None else jnp.exp(log_weight)

    def with_bidders(self, params: Tree) -> "Market":
        return self.replace(bidder=self.bidder.replace(params=params))

    def with_whole_books(self) -> "Market":
        return self.replace(whole_books=np.full(np.shape(self.eta), True)[()])

    def value_per_conversion(self, cpas: jax.Array) -> jax.Array:
        return jnp.where(self.money_units, cpas, 1)

    def budgets_of(self, day: Day) -> np.ndarray:
        """The day's budgets in this market, on the host."""
        return day.advertisers.budgets * float(self.budget_factor)

    def seed_for(self, purpose: str) -> jax.Array:
        """A seed of its own for each use of randomness."""
        return seed_for(self.seed, purpose)

    def rules(self) -> dict[str, Value]:
        """The settings that `make_market` would make it from."""
        found = in_words({"auction": self.auction})
        for field in dataclasses.fields(self):
            if declared := field.metadata.get("setting"):
                own, to = getattr(self, field.name), field.metadata["to"]
                words = (word for word in declared.choices if to(word) == own)
                number = np.asarray(declared.default if own is None else own)[()]
                # Through text, so that 0.9 does not become its float32 neighbour.
                text = next(words, None) or str(number)
                found[declared.name or field.name] = declared.of_type(text)
        return found


def slots_in(columns: RuleColumns) -> jax.Array | None:
    """`[impressions]` of a panel, if they vary; 0 for padding."""
    if columns.slots is None:
        return None
    return jnp.nan_to_num(columns.slots).max(axis=0).astype(jnp.int32)


def seed_for(seed: jax.Array, purpose: str) -> jax.Array:
    """`Market.seed_for`, from the seed alone."""
    return draws.fold(seed, _PURPOSES.index(purpose))


_format = functools.partial(Setting, passed_on=Passed.ALWAYS, together="format")
#: These three make `Market.auction`.
FORMAT = (
    _format("auction", "second_price", "The format.", choices=("second_price", *PRICINGS)),
    _format("slots", 1, "Slots per impression.", between(1, MAX_SLOTS)),
    _format(
        "slot_weights", [], "Each slot's exposure rate; by default 1, 0.8, 0.6, then × 0.75.",
        kind=float, many=True,
    ),
)  # fmt: skip
RULES = {each.name: each for each in (*declared_in(Market), *FORMAT)}


def in_words(given: dict[str, Value]) -> dict[str, Value]:
    """`given`, with an `Auction` among them spelled out as the three settings of its format."""
    if not isinstance(auction := given.get("auction"), Auction):
        return given
    is_usual = auction.weights == usual_weights(min(auction.slots, MAX_SLOTS))
    return given | {
        "auction": "second_price" if auction == SECOND_PRICE else auction.pricing,
        "slots": auction.slots if is_usual else 1,
        "slot_weights": [] if is_usual else list(map(str, auction.weights)),
    }


def market_of(settings: Settings, bidder: Bidder) -> Market:
    """With defaults for the rules that `settings` lacks."""
    weights = settings.slot_weights or usual_weights(settings.slots)
    if settings.slots not in (1, len(weights)):
        raise InputError(f"--slots={settings.slots}, but --slot_weights lists {len(weights)}")
    if settings.auction == "second_price" and len(weights) > 1:
        raise InputError("several slots need --auction=gsp, vcg or first_price")
    auction = Auction(settings.auction.replace("second_price", "gsp"), tuple(weights))
    return Market(bidder, auction=auction, **fields_from(Market, settings))


def make_market(bidder: Bidder, **rules: Value) -> Market:
    """Checks the `rules`, which have the names, values and defaults of the market's flags.

    `auction` may also be an `Auction`.
    """
    return market_of(Settings(RULES.values(), in_words(rules)), bidder)
