"""Where the search looks for the robust rule's knobs."""

from collections.abc import Callable
from typing import Any

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.boosts.tariff import FULL_PRICE, TariffKnobs
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.groundwork import Groundwork
from qboost_jax.learning.tunable import Range, Tunable

#: Makes a method from its knobs, as a named tuple.
Build = Callable[[Any], BoostMethod]

#: Strength is searched on a log scale, shifted so that it reaches 0.
STRENGTH_OFFSET = 0.2
STRENGTH = Range(0, 512.0, 1, STRENGTH_OFFSET)
_HIGHEST_RESERVE = 0.8  # A higher one would turn away bidders who only pace their budgets.
#: The rule wins some more value within budgets than no boost, so a lower share of it pays as much.
_DISCOUNT = 0.95
_USUAL = TariffKnobs()
_TARIFF_RANGES = {
    "strength": STRENGTH, "price": Range(0.1, 1.3, 0.08), "knee": Range(0.95, 0.95),
    "soft_floor": Range(1, 1.3, 0.1), "firm_free": Range(0, 1, 0.07),
    "eased_free": Range(0.3, 1, 0.25), "firm_below": Range(0, 1.2, 0.06),
    "blend": Range(0, 1, 0.15), "reserve": Range(0, _HIGHEST_RESERVE, 0.15),
    "relief": Range(0, 1.5, 0.35), "eased_blend": Range(0, 1, 0.4),
}  # fmt: skip
#: Where a goal or a truthful rule must hold prices down otherwise.
_FURTHER_RANGES = {
    "knee": Range(0.5, 4, 0.2), "soft_floor": Range(0, 1.3, 0.2), "eased_free": Range(0, 1, 0.2),
}  # fmt: skip


def _tariff_starts(take: float) -> list[TariffKnobs]:
    """At the market's own price and at the full one; then firmer; then ever gentler."""
    usual, full = (_USUAL._replace(price=x) for x in (_DISCOUNT * take, FULL_PRICE))
    firm = {"firm_free": 0.0, "blend": 0.25}
    # For where budgets buy many impressions, and rivals hold bids up.
    deep = {"firm_free": 0.03, "eased_free": 0.6, "blend": 0.3, "relief": 0.55, "eased_blend": 1.0}
    # For a μ that bidders can move by shading, as `msvv`'s is.
    blunt = {"soft_floor": 1.05, "firm_free": 0.0, "blend": 0.5, "relief": 0.0, "eased_blend": 0.6}
    return [
        usual,
        full._replace(**deep, strength=22.0, firm_below=0.8),
        full._replace(strength=28.0, soft_floor=1.12, firm_free=0.0, firm_below=0.95, blend=0.22),
        usual._replace(strength=20.0, price=(usual.price + 1) / 2, firm_free=0.0, relief=0.55),
        full._replace(**blunt, strength=10.0, eased_free=0.4, firm_below=0.9, reserve=0.75),
        usual._replace(**firm, firm_below=0.92, reserve=0.7),
        full._replace(**firm, strength=24.0, firm_below=0.92, reserve=0.72),
        full._replace(**firm, strength=12.0, firm_below=0.95, reserve=0.5),
        usual._replace(**firm, strength=5.0),
        full._replace(**firm, strength=4.0, firm_below=0.95, reserve=0.62),
        full._replace(**deep | {"blend": 0.0, "eased_free": 0.3}, strength=2.0, firm_below=0.82),
        full._replace(**firm, strength=1.5, knee=1.3, eased_free=0.2),
        usual._replace(**firm, strength=4.0, knee=1.3, soft_floor=0.65, eased_free=0.2),
        usual._replace(**firm, strength=0.3, knee=1.2, soft_floor=0.5, eased_free=0.3),
    ]


def _tunable(kind: type, build: Build, ranges: dict, starts: list, off: tuple) -> Tunable:
    return Tunable(
        lambda **knobs: build(kind(**knobs)),
        ranges,
        [start._asdict() for start in starts],
        robust=True,
        off=dict(zip(ranges, off, strict=True)),
    )


def tariff(work: Groundwork, build: Build, truthful: bool = False) -> Tunable:
    """It starts from the prices that the market pays with no boost."""
    reserve = _TARIFF_RANGES["reserve"]._replace(high=min(work.max_reserve, _HIGHEST_RESERVE))
    ranges = _TARIFF_RANGES | {"reserve": reserve}
    if truthful or Goal.of(vars(work)) != Goal():
        ranges |= _FURTHER_RANGES | ({"soft_floor": Range(0, 0)} if truthful else {})
    off = _USUAL._replace(strength=0.0, soft_floor=0.0)
    return _tunable(TariffKnobs, build, ranges, _tariff_starts(work.liquid_take), off)


_RAMP_RANGES = {
    "strength": STRENGTH._replace(step=0.6), "knee": Range(0.5, 4, 0.12),
    "soft_floor": Range(0, 4, 0.15), "firm_free": Range(0, 1, 0.07), "eased_free": Range(0, 1, 0.2),
    "firm_below": Range(0.4, 1.2, 0.03), "blend": Range(0, 1, 0.08),
}  # fmt: skip
_RAMP_STARTS = [
    RampKnobs(),
    RampKnobs(firm_free=0.08, blend=0.32),
    RampKnobs(4.0, 1.3, 0.7, 0.0, 0.2, blend=0.2),
    RampKnobs(2.0, 1.5, 1.15, 0.0, 0.2),
    RampKnobs(0.5, 1.2, 0.6, 0.0, 0.3, blend=0.2),
    RampKnobs(0.15, 1.2, 0.5, 0.0, 0.3, blend=0.1),
]


def ramp(work: Groundwork, build: Build, truthful: bool = False) -> Tunable:
    """For a network of formats 1 to 5."""
    ranges = _RAMP_RANGES | ({"soft_floor": Range(0, 0)} if truthful else {})
    return _tunable(RampKnobs, build, ranges, _RAMP_STARTS, RampKnobs(0.0, soft_floor=0.0))
